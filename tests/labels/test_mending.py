"""Builds with room to mend, their revisions, and the order in which boards may take those."""

import warnings
from collections import Counter
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from harness.support import CASES, patchy_air
from harness.tables import entries, loops, rises

import hoplabel
from codec.bundle import decode_bundle
from codec.bundle_file import encode_bundle
from codec.label import with_crc
from hoplabel import Site
from host_preprocess.mending.revisions import mended, present_part
from host_preprocess.mending.rollout import rollout
from host_preprocess.mending.tables import Tables
from host_preprocess.schemes import zones

pytestmark = pytest.mark.filterwarnings("ignore:these leaves", "ignore:left out")


def named(points):
    return Site.of(points, [f"n{row}" for row in range(len(points))])


def changed(site, rng, dead=1, moved=1, added=1):
    """Return the site after some nodes have died, moved by a quarter of the range, or been added that near another."""
    places = dict(zip(site.names, site.points, strict=True))

    def near(name):
        angle = rng.uniform(0, 2 * np.pi)
        return places[name] + np.array([np.cos(angle), np.sin(angle)]) / 4

    places |= {name: near(name) for name in rng.sample(sorted(places), moved)}
    places |= {f"new{rng.getrandbits(32)}": near(rng.choice(sorted(places))) for _ in range(added)}
    for name in rng.sample(sorted(places), dead):
        del places[name]
    return Site.of(list(places.values()), list(places))


def ids_of(bundle):
    return dict(zip(bundle.names, bundle.ids.tolist(), strict=True))


def assert_sound(bundle):
    assert hoplabel.verify(bundle).faults == []
    assert rises(map(entries, bundle.labels)) == []
    assert decode_bundle(encode_bundle(bundle)).lineage == bundle.lineage


def mend_quietly(site, old, **options):
    with warnings.catch_warnings(action="ignore"):
        return hoplabel.build(site, mend=old, **options)


def test_without_the_flags_the_labels_are_those_of_release_0_2():
    town = hoplabel.build(hoplabel.__path__[0] + "/example_town.csv", 100, scheme="zones")
    assert (town.digest, town.lineage, town.ids.tolist()) == ("66ab93595eb39e1f", None, list(range(600)))


@pytest.mark.parametrize("cost", ["distance", "hops"])
def test_every_case_keeps_the_promise_through_a_series_of_changes(cost):
    mendings = 0
    for name, points in CASES.items():
        rng, site = Random(name), named(points)
        bundle, owners = hoplabel.build(site, 1, spare=True, cost=cost), {}
        for _ in range(4 if len(points) < 120 else 1):
            site = changed(site, rng)
            old, bundle = bundle, mend_quietly(site, bundle)
            assert_sound(bundle)
            assert bundle.settings == old.settings
            mendings += bundle.digest == old.digest
            for node, node_id in [*ids_of(old).items(), *ids_of(bundle).items()] * (bundle.digest == old.digest):
                assert owners.setdefault((bundle.digest, node_id), node) == node
    assert mendings > 2 * len(CASES)


@pytest.mark.parametrize("top_zone", [30, 4096])
def test_a_small_change_keeps_the_ids_and_most_labels(monkeypatch, top_zone):
    monkeypatch.setattr(zones, "_TOP_ZONE", top_zone)
    site = named(hoplabel.generate("uniform", 300))
    old = hoplabel.build(site, 1, spare=True)
    assert hoplabel.build(site, mend=old).labels == old.labels
    new = hoplabel.build(changed(site, Random(0)), mend=old)
    assert_sound(new)
    assert (new.digest, new.build_id) == (old.digest, old.build_id)
    assert len(ids_of(old).items() & ids_of(new).items()) == 299
    assert 1 < len(new.changed_since(old)) < 60


def test_a_node_that_returns_gets_its_id_back():
    site = named(hoplabel.generate("uniform", 60))
    first = hoplabel.build(site, 1, spare=True)
    second = hoplabel.build(site, mend=first, without=["n7"])
    assert second.lineage.retired == {ids_of(first)["n7"]: "n7"}
    third = hoplabel.build(site, mend=second)
    assert (ids_of(third), third.lineage.retired) == (ids_of(first), {})


def test_a_part_that_splits_off_gets_new_ids_and_its_old_ones_when_it_joins_again():
    site = named([(0.9 * place, 0) for place in range(12)])
    whole = hoplabel.build(site, 1, spare=True)
    parted = hoplabel.build(site, mend=whole, without=["n9"])
    assert_sound(parted)
    assert {name for name, each in ids_of(parted).items() if each != ids_of(whole)[name]} == {"n10", "n11"}
    assert ids_of(hoplabel.build(site, mend=parted)) == ids_of(whole)


@pytest.mark.parametrize("seed", range(3))
def test_measured_links_and_leaves_are_mended_too(seed):
    rng = Random(seed)
    links = [(f"n{a}", f"n{b}", pdr) for (a, b), pdr in np.ndenumerate(patchy_air(50, seed)[1]) if pdr]
    names = sorted({link[0] for link in links})
    bundle = hoplabel.build(links=links, spare=True, leaves=names[:4], min_pdr=0.5, epsilon=0.1)
    for _ in range(4):
        noisy = [(a, b, min(1, pdr * rng.uniform(0.9, 1.1))) for a, b, pdr in links]
        bundle = mend_quietly(None, bundle, links=noisy, without=rng.sample(names[4:], 2))
        assert_sound(bundle)
        assert (bundle.min_pdr, bundle.settings.epsilon, bundle.settings.cost) == (0.5, 0.1, "etx")
        assert sorted(bundle.names[node] for node in bundle.leaves) == names[:4]


def test_labels_stay_within_the_lineages_limit():
    rng, site = Random(1), named(hoplabel.generate("uniform", 150))
    bundle = hoplabel.build(site, 1, spare=True)
    limit = max(map(len, bundle.labels)) + 4
    bundle = replace(bundle, lineage=replace(bundle.lineage, max_label_bytes=limit))
    unlimited = replace(bundle, lineage=replace(bundle.lineage, max_label_bytes=1000))
    for _ in range(25):
        site = changed(site, rng, dead=0, moved=4, added=0)
        bundle, unlimited = (hoplabel.build(site, mend=each) for each in (bundle, unlimited))
    assert_sound(bundle)
    assert bundle.digest == unlimited.digest
    assert max(map(len, bundle.labels)) <= limit < max(map(len, unlimited.labels))


@pytest.mark.parametrize(
    ("change", "first", "cause"),
    [
        ({}, {"scheme": "zones"}, "the old build has no room to mend"),
        ({"leaves": ["n0"]}, {"spare": True}, "labels that list their neighbours"),
        ({"site": named([(0.01 * place, 0) for place in range(70)])}, {"spare": True}, "no spare id left"),
        ({"site": named([(0.5 * place + 9 * (place > 4), 0) for place in range(20)])}, {"spare": True}, "island of 15"),
    ],
)
def test_what_cannot_be_mended_is_built_afresh_with_a_warning(change, first, cause):
    site = named([(0.5 * place, 0) for place in range(5)])
    old = hoplabel.build(site, 1, **first)
    with pytest.warns(UserWarning, match=f"this is a fresh build.*{cause}"):
        new = hoplabel.build(**{"site": site} | change, mend=old)
    assert new.lineage
    assert new.digest != old.digest
    assert_sound(new)


def test_only_zones_can_be_mended():
    with pytest.raises(hoplabel.InputError, match="only --scheme zones"):
        hoplabel.build(CASES["circle"], 1, scheme="portal", spare=True)


@pytest.mark.parametrize("leaves", [[], ["n3", "n8"]])
def test_the_bulk_decoder_agrees_with_the_router_and_refuses_a_wrong_length(leaves):
    bundle = hoplabel.build(named(hoplabel.generate("streets", 80)), 1, spare=True, leaves=leaves)
    tables = Tables.of(bundle.labels)
    for label, again in zip(bundle.labels, tables.labels(bundle.labels[0]), strict=True):
        assert all(map(np.array_equal, entries(label), entries(again)))
    assert np.flatnonzero(tables.listing.is_leaf).tolist() == bundle.leaves.tolist()
    label = max(bundle.labels, key=len)
    for body in [label[:-4] + b"\0", *(label[:length] for length in range(5, len(label) - 5))]:
        with pytest.raises(hoplabel.InputError, match="damaged"):
            Tables.of([with_crc(body)])


# Absent nodes, and the order of sending


def play(held, wanted, returning, rng):
    """Write a rollout in a random order that its waves allow, and check each state. Return each board's visits."""
    leaving = [label for name, label in held.items() if name not in wanted]
    tables = {name: entries(label) for name, label in held.items()}
    may_be_obsolete, visits = {tables[name][0] for name in returning}, Counter()
    for wave in rollout([held[name] for name in wanted.names], wanted.labels, leaving):
        for row in rng.sample(sorted(wave), len(wave)):
            name = wanted.names[row]
            held[name], tables[name] = wave[row], entries(wave[row])
            visits[name] += 1
            assert loops(tables.values()) == []
            members = [tables[name] for name in wanted.names]
            assert {fault[0] for fault in rises(members)} <= may_be_obsolete
    assert [held[name] for name in wanted.names] == list(wanted.labels)
    return visits


@pytest.mark.parametrize("seed", range(4))
def test_no_state_of_a_rollout_has_a_loop_while_districts_leave_and_return(seed):
    rng, site = Random(seed), named(hoplabel.generate(["uniform", "holes"][seed % 2], 60, seed))
    whole = hoplabel.build(site, 1, spare=True, cost=["distance", "hops"][seed // 2], leaves=["n5"] * (seed % 2))
    held, was_obsolete = dict(zip(whole.names, whole.labels, strict=True)), False
    wanted = whole
    for _ in range(5):
        away = set(whole.names) - set(wanted.names)
        nearest = np.hypot(*(whole.points - rng.choice(whole.points)).T).argsort()
        absent = {whole.names[node] for node in nearest[:12]} - {"n0"}
        wanted = mended(present_part(replace(whole, labels=list(held.values())), ["n0"], absent))
        assert_sound(wanted)
        assert absent.isdisjoint(wanted.names)
        was_obsolete |= bool(rises(entries(held[name]) for name in wanted.names))
        assert max(play(held, wanted, away, rng).values(), default=0) <= 4
    assert was_obsolete


def test_sending_in_any_order_would_loop():
    whole = hoplabel.build(named(hoplabel.generate("holes", 60, 1)), 1, spare=True)
    wanted = mended(present_part(whole, ["n0"], [f"n{row}" for row in range(1, 60, 4)]))
    tables = {name: entries(whole.labels[whole.id_of(name)]) for name in wanted.names}
    looping = 0
    for name, label in zip(wanted.names, wanted.labels, strict=True):
        tables[name] = entries(label)
        looping += bool(loops(tables.values()))
    assert looping


def test_a_lost_link_is_routed_round_and_cuts_off_what_hangs_on_it():
    ring = hoplabel.build(named(CASES["ring_50"]), 1, spare=True)
    a, b = (ring.names[node] for node in ring.links[0])
    opened = mended(present_part(ring, ["n0"], [], [(a, b)]))
    assert_sound(opened)
    assert len(hoplabel.route(opened, a, b).hops) == 50
    street = hoplabel.build(named([(0.9 * place, 0) for place in range(5)]), 1, spare=True)
    assert sorted(present_part(street, ["n0"], [], [("n3", "n2")]).names) == ["n0", "n1", "n2"]
