"""What happens to the near end: its flag, its noise, and voices of other kinds."""
