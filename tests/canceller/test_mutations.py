"""`python -m tools.mutations` needs a compile, so this only keeps it in step with the code."""

from tools.mutations import MUTATIONS, ROOT, TESTS, switched_sources


def test_the_switches_fit_the_source():
    for file, source in switched_sources().items():
        assert "mutation" in source
        compile(source, file, "exec")


def test_each_mutation_names_a_test():
    for mutation in MUTATIONS.values():
        assert f"def {mutation.test}(" in (ROOT / TESTS / mutation.test_file).read_text("utf-8")
