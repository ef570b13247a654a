import unittest

from circles import circles


def check(**files: str) -> list[str]:
    return circles({tuple(filter(None, name.split("_"))): source for name, source in files.items()})


class Circles(unittest.TestCase):
    def test_layers_pass(self) -> None:
        self.assertEqual(
            check(a="use crate::{b, c::C};", b="use super::c::*;", c='// crate::a\nconst A: &str = "crate::a";'), []
        )

    def test_a_circle_is_found_through_groups_children_and_expressions(self) -> None:
        found = check(a="", a_x="use crate::{b::{self as bee}};", b="fn f() { crate::c::g() }", c="use super::a::A;")
        self.assertEqual(found, ["crate: a imports b imports c imports a"])

    def test_a_name_that_the_parent_passes_on_counts_for_its_own_module(self) -> None:
        found = check(p="pub use self::a::A; struct P;", p_a="use super::b::B;", p_b="use super::{A, P};")
        self.assertEqual(found, ["crate::p: a imports b imports a"])

    def test_super_in_an_inline_module_is_the_file_itself(self) -> None:
        self.assertEqual(check(a="use crate::b::B;", b="mod tests { use super::a; }"), [])
        self.assertEqual(len(check(a="use crate::b::B;", b="mod tests { use super::super::a; }")), 1)
