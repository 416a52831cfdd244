"""max_dwell and at_most, and the automaton of what a controller knows, against plain enumeration."""

import pickle
from itertools import product
from math import comb

import pytest
from design_oracles import dropouts, least_squares_value, sequences
from numpy.linalg import norm

import flexmpc_casadi as fm
from flexmpc_casadi.design.preview_automaton import OUTSIDE, automaton
from flexmpc_casadi.design.switching import mode_graph

CLASSES = [
    (2, fm.Switching()),
    (2, fm.Switching(min_dwell=3)),
    (2, fm.Switching(max_dwell={1: 3})),
    (2, fm.Switching(at_most={1: (2, 5)})),
    (2, fm.Switching(at_most={1: (0, 2)})),
    (2, fm.Switching(at_most={0: (3, 4), 1: (2, 4)})),
    (2, fm.Switching(min_dwell=2, max_dwell={0: 4, 1: 2})),
    (2, fm.Switching(min_dwell=2, at_most={1: (3, 6)})),
    (2, fm.Switching(max_dwell={0: 2}, at_most={1: (2, 5)})),
    (3, fm.Switching(transitions={0: [0, 1], 1: [1, 2], 2: [0]}, max_dwell={1: 2}, at_most={2: (1, 4)})),
]


@pytest.mark.parametrize(("n_modes", "switching"), CLASSES)
def test_graph_and_automaton_allow_exactly_the_class(n_modes, switching):
    graph, allowed = mode_graph(switching, n_modes, None), set(sequences(n_modes, 6, switching, beyond=4))
    assert graph.window_count(6) == len(allowed)
    for preview in range(3):
        tables = automaton(graph, n_modes, preview)
        starts = {tuple(tables.known[node]): node for node in tables.starts}
        assert list(starts) == sorted({sequence[:preview] for sequence in allowed})
        for sequence in product(range(n_modes), repeat=6):
            node = starts.get(sequence[:preview], OUTSIDE)
            for k, revealed in enumerate(sequence[preview:]):
                if node != OUTSIDE:
                    assert tuple(tables.known[node]) == sequence[k : k + preview]
                    assert tables.played[node, revealed] == sequence[k]
                    node = tables.successors[node, revealed]
            assert (node != OUTSIDE) == (sequence in allowed)


@pytest.mark.parametrize(
    ("switching", "nodes"),
    [
        (fm.Switching(max_dwell={1: 4}), 5),
        (fm.Switching(at_most={1: (4, 5)}), 5),
        (fm.Switching(at_most={1: (3, 7)}), comb(7, 3)),
        (fm.Switching(at_most={1: (18, 20)}), comb(20, 18)),
        (fm.Switching(max_dwell={1: 9}, at_most={1: (1, 2)}), 2),
    ],
)
def test_graphs_are_minimal(switching, nodes):
    graph = mode_graph(switching, 2, None)
    assert len(graph.modes) == len(automaton(graph, 2, 0)) == nodes


def test_the_exact_test_takes_the_new_rules():
    system, switching = dropouts(), fm.Switching(max_dwell={1: 2}, at_most={1: (3, 5)})
    decrease = fm.design_weights(system, switching=switching)
    windows = sequences(2, decrease.order, switching)
    worst = max(norm(least_squares_value(system, decrease, window), 2) ** 2 for window in windows)
    assert decrease.certificate.ratio == pytest.approx(worst)
    assert decrease.certificate.sequences == len(windows)
    assert "at most 2 step(s) in a row and mode 1 in at most 3 of any 5" in decrease.certificate.covers


def test_a_pickle_without_the_new_rules_loads():
    old = fm.Switching(min_dwell=2)
    del vars(old)["max_dwell"], vars(old)["at_most"]
    again = pickle.loads(pickle.dumps(old))
    assert repr(again) == "Switching(min_dwell=2, transitions=None)"
    assert mode_graph(again, 2, None).successors == ((1,), (1, 2), (3,), (0, 3))


@pytest.mark.parametrize(
    ("rules", "error", "words"),
    [
        ({"max_dwell": 3}, TypeError, "max_dwell must map"),
        ({"max_dwell": {1: 0}}, ValueError, r"max_dwell\[1\] must be between"),
        ({"max_dwell": {"lost": 1}}, TypeError, "each mode in max_dwell"),
        ({"max_dwell": {2: 1}}, ValueError, "max_dwell for mode 2"),
        ({"max_dwell": {1: 2}, "min_dwell": 3}, ValueError, "min_dwell makes it last 3"),
        ({"at_most": {1: 2}}, TypeError, r"at_most\[1\] must be a pair"),
        ({"at_most": {1: (5, 2)}}, ValueError, r"i in at_most\[1\]"),
        ({"at_most": {1: (1, 5)}, "min_dwell": 2}, ValueError, "min_dwell makes it last 2"),
        ({"at_most": {0: (1, 3), 1: (1, 3)}}, ValueError, "no mode sequence"),
        ({"at_most": {1: (1, 4)}, "max_dwell": {0: 2}}, ValueError, "no mode sequence"),
        ({"at_most": {1: (20, 40)}}, ValueError, "more than 2000 nodes"),
    ],
)
def test_bad_rules_are_named(rules, error, words):
    with pytest.raises(error, match=words):
        fm.design_weights(dropouts(), switching=fm.Switching(**rules))
