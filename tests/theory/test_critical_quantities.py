"""What `critical` takes as a quantity."""

import pytest
from support import SIR, close, model

import kermack


def test_the_immune_who_bring_the_starting_reproduction_number_to_one():
    # With the one case put back among the susceptible, 3 * 1000 / (1000 + R) = 1.
    assert kermack.critical(model(SIR), "R", quantity="R_at_start", between=(0, 1e4)) == close(2000)


def test_an_unknown_quantity_is_refused_with_all_the_known_ones():
    with pytest.raises(kermack.KermackError, match=r"R0, .*final_size, .*R_at_start, .*or a compartment"):
        kermack.critical(model(SIR), "beta", quantity="peak")
