"""Several selections on one join."""

import msgspec
import pytest

from onlinesci.config import make_config
from onlinesci.engine.settings import Changes, config_under, settings_of
from onlinesci.errors import InputError
from onlinesci.records import Covariate, Label
from tests.engine.configurations import LIMITS, SELECTIONS, records
from tests.support.engines import Run, lane_of, setup_of

TASK = {"kind": "regression", "alpha": 0.2}
TIMED = records("regression", 1500)


def feed(run, timed=TIMED):
    return run.feed_lane(lane_of([item for _, item in timed], [clock for clock, _ in timed]))


def together(*names, **changed):
    chosen = {name: SELECTIONS[name] for name in names} | changed
    return LIMITS | {"task": TASK, "selections": chosen}


def alone(name):
    select = dict(SELECTIONS[name])
    own = {key: select.pop(key) for key in ("threshold", "budget") if key in select}
    return LIMITS | own | {"task": TASK | {"alpha": select.pop("alpha", 0.2)}, "select": select}


def of(messages, name):
    own = [message for message in messages if message.selection == name]
    return [msgspec.structs.replace(message, selection=None) for message in own]


@pytest.mark.parametrize("name", SELECTIONS)
def test_each_gives_exactly_what_it_gives_alone(name):
    several, one = feed(Run(together(*SELECTIONS))), feed(Run(alone(name)))
    assert of(several.sets, name) == one.sets and len(one.sets) > 100
    assert of(several.outcomes, name) == one.outcomes
    assert of(several.engine.status(), name) == one.engine.status()
    assert len(several.engine.join.pending) == len(one.engine.join.pending)


def test_adding_and_removing_one_leaves_the_others_as_they_were():
    run = feed(Run(together("high", "band")), TIMED[:1000])
    feed(run.crash(together("high", "low")), TIMED[1000:2000]).save(full=True)
    feed(run.crash(together("high", "low", "band")), TIMED[2000:])
    assert of(run.sets, "high") == feed(Run(alone("high"))).sets
    for status in run.engine.status():
        assert status.settled > 50 and status.settled + status.expired <= status.selected
        assert status.selection != "band" or status.selected < 200  # it began again


def test_naming_a_selection_keeps_its_state_and_what_waits():
    run = feed(Run(alone("low")), TIMED[:1000])
    before = len(run.sets)
    feed(run.crash(together("high", "low")), TIMED[1000:])
    whole = feed(Run(alone("low")))
    assert of(run.sets, "low") == whole.sets[before:]
    assert of(run.engine.status(), "low") == whole.engine.status()


def test_a_change_to_one_opens_an_epoch_in_that_one_only_or_is_refused_by_name():
    run = feed(Run(together(*SELECTIONS)), TIMED[:1000])
    before = {(s.stream, s.selection): s.epoch for s in run.engine.status()}
    run.crash(together("high", "low", band=SELECTIONS["band"] | {"alpha": 0.1}))
    for s in run.engine.status():
        assert s.epoch == before[s.stream, s.selection] + (s.selection == "band")
    with pytest.raises(InputError, match=r"selections\.low\.rule was 'beyond', now 'prediction'"):
        run.crash(together("high", "band", low={"rule": "prediction", "at_most": 55}))


@pytest.mark.parametrize("then", [together(*SELECTIONS), together("band"), alone("high")])
@pytest.mark.parametrize("now", [together("low", "high"), alone("band")])
def test_an_audit_can_rebuild_the_selections_of_an_earlier_day(then, now):
    before, setup = settings_of(setup_of(then)), setup_of(now)
    config = config_under(setup.config, Changes(before, settings_of(setup)))
    assert settings_of(type(setup)(config)) == before


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"selections": {"a": {}}, "select": {"cooldown": "1h"}}, "not both"),
        ({"selections": {"a.b": {}}}, "cannot name a selection"),
        ({"selections": {"rule": "always"}}, r"\[selections.rule\]"),
        ({"selections": {"a": {"rule": "beyond"}}}, r"\[selections.a\]: the beyond rule needs"),
        ({"selections": {"a": {"alpha": 10}}}, r"selections\.a\.alpha: expected float < 1"),
        ({"selections": {"a": {"at_leest": 1}}}, r"did you mean selections\.a\.at_least"),
        ({"selections": {"a": {"threshold": {"stp": 1}}}}, r"selections\.a\.threshold\.step"),
        ({"join": {"missing_label": "none"}}, "join.missing_label cannot be a label"),
    ],
)
def test_a_bad_section_is_named(sections, cause):
    with pytest.raises(InputError, match=cause):
        make_config({"task": TASK} | sections)


def test_a_removed_selections_sets_do_not_pass_to_one_that_takes_its_name():
    wide, narrow = (
        {"threshold": {"initial": q}, "rule": "prediction", "at_most": q} for q in (50, 1)
    )
    run = Run(together(old=narrow, new=wide)).feed(Covariate("a", prediction=0.0))
    run.crash(together(new=wide)).crash(together(old=wide), full=True).feed(Label("a", 9.0))
    assert (run.status.selected, run.status.settled, run.status.errors) == (1, 1, 0)
