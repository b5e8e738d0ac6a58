"""Second derivatives of every public function, in every nesting of transformations, against differences. And
the refusals of the longest programs, compiled whole."""

from tests import test_guards, test_nesting

if __name__ == "__main__":
    for name in test_nesting.SOLVERS | test_nesting.FORMULAS:
        test_nesting.test_second_derivatives_in_every_order(name)
        test_nesting.test_inside_jit_and_scan(name)
        print(f"{name}: right", flush=True)
    for name in test_guards.LONG:
        test_guards.test_nor_under_any_nesting(name)
        print(f"{name}: refused", flush=True)
