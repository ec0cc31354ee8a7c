"""Users' classes in jobs: registered by the program, or offered by an installed package."""

import sys

import equinox as eqx
import jax
import pytest
from helpers import approx, black_scholes, policy_job

import vajax as vx
from vajax.io.jobs import plugins

JOB = policy_job("""
term = 10
periods_per_year = 1
""")
SOURCE = """
import vajax as vx

class Topped(vx.GMAB):
    extra: float = 0.0
"""


class Doubled(vx.BenefitBase):
    multiple: float = 2.0

    def from_premium(self, holder, years):
        return self.multiple * holder.premium


class Enhancement(vx.Rider):
    share: float
    tiers: jax.Array = eqx.field(converter=jax.numpy.asarray, default=(1.0,))
    base: vx.BenefitBase = eqx.field(default_factory=vx.Premium)


class OwnFund(vx.Fund):
    pass


class OwnVolatility(vx.BlackScholes):
    pass


class OwnLaw(vx.Makeham):
    pass


class OwnStart(vx.Rider):
    share: float

    def __init__(self, percent):
        self.share = percent / 100


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    monkeypatch.setattr(plugins, "_REGISTERED", {})


@pytest.fixture
def contract(saved):
    return lambda lines: vx.read_job(saved(JOB + lines, "job.toml")).contract


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays a package out as an installer does."""
    names = []

    def install(name, source, entry=None):
        (info := tmp_path / name / f"{name}-1.0.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        if entry is not None:
            (info / "entry_points.txt").write_text(f"[vajax.types]\n{entry}\n")
        (info.parent / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)
        names.append(name)

    yield install
    for name in names:
        sys.modules.pop(name, None)


def test_a_registered_rider_and_base_take_their_fields_as_keys(contract):
    vx.register("enhancement", Enhancement)
    vx.register("doubled", Doubled)
    lines = 'riders = [{ type = "enhancement", share = 0.4, tiers = [1.0, 2.0], base = "doubled" }]'
    assert eqx.tree_equal(contract(lines).riders, (Enhancement(0.4, [1.0, 2.0], Doubled()),))
    with pytest.raises(vx.InputError, match=r"riders\[0\].shar is not a known key.*'share'"):
        contract(lines.replace("share", "shar"))
    with pytest.raises(vx.InputError, match="Did you mean 'enhancement'"):
        contract('riders = ["enhancment"]')
    with pytest.raises(vx.InputError, match="Doubled is no Rider"):
        contract('riders = ["doubled"]')


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
def test_a_registered_base_is_priced(contract):
    vx.register("doubled", Doubled)
    policy = contract('riders = [{ type = "gmab", base = { type = "doubled", multiple = 1.5 } }]')
    ours = vx.price(policy, black_scholes(), vx.MonteCarlo(8192, 1))
    exact = vx.price(vx.Put(150.0, 10.0), black_scholes()).value
    assert ours.value == approx(exact, abs=4 * float(ours.stderr))


def test_a_table_with_no_built_in_choices_takes_a_type(contract):
    lines = 'fund = { type = "own", equity_share = 0.6 }'
    with pytest.raises(vx.InputError, match=r"contract.fund.type = 'own' is not valid: register"):
        contract(lines)
    vx.register("own", OwnFund)
    vx.register("law", OwnLaw)
    policy = contract(lines + '\nlife = { age = 60, mortality = "law" }')
    assert eqx.tree_equal((policy.fund, policy.life.mortality), (OwnFund(0.6), OwnLaw()))


def test_a_market_with_a_registered_model_is_saved(tmp_path):
    market = vx.Market(100.0, vx.YieldCurve.flat(0.04), OwnVolatility(0.3))
    with pytest.raises(vx.InputError, match="name it with `register`"):
        vx.save_market(market, tmp_path / "market.toml")
    vx.register("own", OwnVolatility)
    vx.save_market(market, tmp_path / "market.toml")
    assert eqx.tree_equal(vx.load_market(tmp_path / "market.toml"), market)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("gmab", Enhancement, "'gmab' is built in"),
        ("ratchet", Enhancement, "'ratchet' is built in"),
        ("doubled", Enhancement, "already stands for .*Doubled"),
        ("two words", Enhancement, "give one word"),
        (Enhancement, "own", "give one word"),
        ("own", Doubled(), "not a class that a job can hold"),
        ("own", dict, "not a class that a job can hold"),
        ("own", vx.MonteCarlo, "is an engine"),
        ("own", vx.Mortality, "write its cohort_survival"),
        ("own", OwnStart, "does not take its fields"),
    ],
)
def test_refusals(name, kind, words):
    vx.register("doubled", Doubled)
    with pytest.raises(vx.InputError, match=words):
        vx.register(name, kind)


def test_a_class_that_is_defined_again_takes_its_own_place(contract):
    for _ in range(2):
        exec(SOURCE, cell := {"__name__": __name__})
        vx.register("topped", cell["Topped"])
    assert type(contract('riders = ["topped"]').riders[0]) is cell["Topped"]


def test_a_plug_in_is_loaded_only_for_its_own_name(contract, install):
    install("good_riders", SOURCE, "topped = good_riders:Topped\ngmab = good_riders:Topped")
    install("broken_riders", "1 / 0", "broken = broken_riders:Topped")
    assert type(contract('riders = ["gmab"]').riders[0]) is vx.GMAB
    with pytest.raises(vx.InputError, match="those installed offer broken, gmab, topped"):
        contract('riders = ["toped"]')
    assert "good_riders" not in sys.modules
    (rider,) = contract('riders = [{ type = "topped", extra = 3 }]').riders
    assert (type(rider), rider.extra) == (sys.modules["good_riders"].Topped, 3)


def test_a_job_cannot_import_a_module(contract, install):
    install("loose_riders", SOURCE)
    for name in ("loose_riders", "loose_riders:Topped", "loose_riders.Topped"):
        with pytest.raises(vx.InputError, match="register a class of that name"):
            contract(f'riders = ["{name}"]')
    assert "loose_riders" not in sys.modules


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("1 / 0", "failed to load with ZeroDivisionError"),
        ("raise SystemExit(2)", "failed to load with SystemExit"),
        ("", "failed to load with AttributeError"),
        ("Topped = 3", "is not a class that a job can hold"),
    ],
)
def test_a_broken_plug_in_is_named(contract, install, source, words):
    install("broken_riders", source, "topped = broken_riders:Topped")
    with pytest.raises(vx.InputError, match=rf"'topped' comes from .* broken_riders .* {words}"):
        contract('riders = ["topped"]')


def test_two_plug_ins_with_one_name_are_refused_unless_the_program_chooses(contract, install):
    for name in ("our_riders", "their_riders"):
        install(name, SOURCE, f"topped = {name}:Topped")
    with pytest.raises(vx.InputError, match=r"our_riders .* and from their_riders"):
        contract('riders = ["topped"]')
    vx.register("topped", Enhancement)
    assert type(contract('riders = [{ type = "topped", share = 1 }]').riders[0]) is Enhancement
