"""A tree of sums, from which an index is drawn in proportion to its weight.

Node k is the sum of nodes 8k to 8k + 7, which share a line of the cache. The root is node 1, and the leaves
begin half way. A second array of this form holds the running sums: for each node, that of the siblings before
it. A sum is always taken afresh, never adjusted, so nothing drifts.
"""

from collections.abc import Sequence

from kermack.arrays import Array
from kermack.native.llvm.builder import FLAG, REAL, WORD, Builder, Value
from kermack.native.llvm.compiler import Kernel, kept_for_ever, work_array

BRANCHES = 8
# The work array of `leaf_kernel`: the new weight, and the addresses of the two arrays.
WEIGHT, SUMS, RUNNING_SUMS, TREE_WORDS = range(4)


def levels_for(leaves: int) -> int:
    return -(-max(leaves - 1, 1).bit_length() // 3)


def empty_tree(leaves: int) -> Array:
    return work_array(2 * BRANCHES ** levels_for(leaves), 1).ravel()


def _siblings(b: Builder, array: str, first: Value) -> Value:
    return b.emit(REAL, f"load {b.type(REAL)}, ptr {b.element(array, first)}, align 64")


def descend(b: Builder, running: str, node: Value, target: Value) -> tuple[Value, Value]:
    """The child in which the target lies, and how far in. Rounding may, very rarely, lead to one that is 0.

    The node is a single number, and the target stands in each of `BRANCHES` lanes.
    """
    one, first = node.builder, node * BRANCHES
    # A target that is not a number passes them all, and so stays within the tree.
    passed = b.emit(FLAG, f"fcmp ule {_siblings(b, running, first)}, {target.name}")
    bits = one.emit(f"i{BRANCHES}", f"bitcast {passed} to i{BRANCHES}")
    child = first + one.intrinsic("ctpop", bits.cast(WORD, "zext")) - 1
    return child, target - b.broadcast(b.scalar(f"load double, ptr {b.element(running, child)}, align 8"))


@kept_for_ever
def leaf_kernel(levels: int) -> Kernel:
    """Sets the weight of the leaf whose number is its argument."""
    one = Builder(1)
    b, none = one.with_width(BRANCHES), BRANCHES
    sums, running = (one.load_pointer(row) for row in (SUMS, RUNNING_SUMS))
    node, weight = Value(one, WORD, "%argument") + BRANCHES**levels, b.broadcast(one.load(WEIGHT).name)
    lanes = Value(b, WORD, f"<{', '.join(f'i64 {k}' for k in range(BRANCHES))}>")

    def moved(value: Value, sources: Sequence[int]) -> Value:
        return b.shuffled(value, b.value(0.0), sources)

    for _ in range(levels):
        first, own = node & -BRANCHES, b.broadcast((node & BRANCHES - 1).name, WORD)
        siblings, here = _siblings(b, sums, first), lanes.compare("eq", own)
        # The weight comes in last, so the levels hardly wait for each other. In this order of addition, as in
        # few others, rounding never makes a running sum fall.
        others = here.choose(0.0, siblings)
        for size in (1, 2, 4):
            others += moved(others, [k // size * size - 1 if k & size else none for k in range(BRANCHES)])
        before = moved(others, [none, *range(BRANCHES - 1)])
        before = lanes.compare("gt", own).choose(before + weight, before)
        b.lines.append(f"store {here.choose(weight, siblings)}, ptr {b.element(sums, first)}, align 64")
        b.lines.append(f"store {before}, ptr {b.element(running, first)}, align 64")
        node, weight = node >> 3, moved(others, [BRANCHES - 1] * BRANCHES) + weight
    root = b.scalar(f"extractelement {weight}, i32 0")
    b.lines.append(f"store double {root}, ptr {b.element(sums, one.value(1, WORD))}, align 8")
    return one.compile()
