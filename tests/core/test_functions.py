"""A constant that changes between two calls is followed, however the function reaches it."""

import dataclasses
import functools
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import ndtr

import jaxrel as rel
from jaxrel import systems, time_variant
from jaxrel.core.fingerprint import fingerprint
from jaxrel.core.functions import UserFunction
from jaxrel.lifetime.model.fingerprinted import fingerprinted

X = rel.RandomVector({"r": rel.Normal(mean=10, std=1)})


@dataclasses.dataclass
class Settings:
    load: float = 0.0

    @property
    def doubled(self):
        return 2 * self.load

    def half(self):
        return self.doubled / 2


def by_attribute(holder, read=lambda holder: holder.load):
    return lambda: read(holder), functools.partial(setattr, holder, "load")


def by_item(holder, index):
    return lambda: holder[index], functools.partial(holder.__setitem__, index)


def by_source(definition):
    """As a notebook's cell that is edited and run again."""
    cell = {"jax": jax, "jnp": jnp}
    return lambda: cell["load"](), lambda value: exec(definition.format(value), cell)


def by_default():
    table = {}
    return lambda given=table: given["load"], lambda value: table.update(load=value)


def in_a_large_array():
    array = np.zeros(50_000)
    return lambda: jnp.sum(jnp.asarray(array)), functools.partial(array.__setitem__, 43_210)


WAYS = {
    "module": lambda: by_attribute(types.ModuleType("parameters")),
    "dataclass": lambda: by_attribute(Settings()),
    "property": lambda: by_attribute(Settings(), lambda holder: holder.doubled / 2),
    "method that calls a method": lambda: by_attribute(Settings(), Settings.half),
    "class": lambda: by_attribute(type("Parameters", (), {})),
    "getattr": lambda: by_attribute(Settings(), lambda holder: vars(holder)["lo" + "ad"]),
    "list": lambda: by_item([0], 0),
    "table": lambda: by_item(np.zeros((2, 2)), (1, 0)),
    "large array": in_a_large_array,
    "default argument": by_default,
    "new default": lambda: by_source("def load(value={}): return value"),
    "JAX array": lambda: by_source("array = jnp.full(3, {})\ndef load(): return array[1]"),
    "jitted helper": lambda: by_source("load = jax.jit(lambda: jnp.asarray({}))"),
    "loop's body": lambda: by_source("def load(): return jax.lax.fori_loop(0, 1, lambda i, a: a + {}, 0.0)"),
}
WRAPPERS = {
    "closure": lambda read: lambda: read(),
    "partial": lambda read: functools.partial(lambda inner: inner(), inner=read),
    "nested containers": lambda read: (lambda held: lambda: held["a"][0].b())(
        {"a": [types.SimpleNamespace(b=read)]}
    ),
    "object": lambda read: type("Reader", (), {"__call__": lambda _: read()})(),
}


@pytest.mark.parametrize("way", WAYS)
@given(wrappers=st.lists(st.sampled_from(list(WRAPPERS)), max_size=6), step=st.sampled_from([1e-12, 2.0]))
def test_a_changed_constant_is_followed(way, wrappers, step):
    read, change = WAYS[way]()
    for wrapper in wrappers:
        read = WRAPPERS[wrapper](read)
    marks = []
    for load in (6.0, 6.0 + step, 6.0):
        change(load)
        marks.append(fingerprint(read))
    assert marks[0] == marks[2] and marks[0].digest != marks[1].digest


def test_a_kernel_is_compiled_again_only_after_a_change():
    settings, traces = Settings(), []

    @eqx.filter_jit
    def kernel(function):
        traces.append(1)
        return jnp.asarray(function())

    function = UserFunction(settings.half, "model")
    for settings.load in (1.0, 1.0, 2.0, 1.0):
        assert kernel(function.fingerprinted(UserFunction.__call__)) == settings.load
    assert len(traces) == 2


def conditional(read):
    x = rel.RandomVector({"s": 0.0, "r": rel.Conditional(lambda v: rel.Normal(mean=10 - read(), std=1))})
    g = lambda v: v["r"]
    return lambda: rel.form(g, x).beta


def analyses(read):
    g, in_time = lambda v: v["r"] - read(), lambda v, t: v["r"] - t * read()
    design = lambda d: (lambda v: g(v) - d, X)
    swept, system = lambda d: rel.form(*design(d)).beta, systems.series(g)
    return {
        "form": lambda: rel.form(g, X).beta,
        "conditional": conditional(read),
        "inverse form": lambda: rel.inverse_form(design, beta=0, start=1).design,
        "sweep": lambda: rel.sweep(swept, jnp.zeros(1))[0],
        "components": lambda: systems.component_forms(system, X).beta[0],
        "in time": lambda: time_variant.point_in_time(in_time, X, [1.0]).beta[0],
    }


@pytest.mark.parametrize("name", analyses(lambda: 0.0))
@pytest.mark.long
def test_each_entry_point_follows_it(name):
    read, change = WAYS["module"]()
    change(6.0)
    analysis = analyses(read)[name]
    assert analysis() == pytest.approx(4, abs=1e-5)
    change(8.0)
    assert analysis() == pytest.approx(2, abs=1e-5)


@pytest.mark.long
def test_closures_over_tracers_share_a_kernel_only_if_they_are_alike():
    beta = lambda load, factor: rel.form(lambda v: v["r"] - factor * load, X).beta
    for factor in (1.0, 2.0, 1.0):
        values, slopes = jax.vmap(jax.value_and_grad(beta), (0, None))(jnp.array([3.0, 4.0]), factor)
        np.testing.assert_allclose(
            [values, slopes], [[10 - 3 * factor, 10 - 4 * factor], [-factor] * 2], atol=1e-5
        )


def test_a_network_s_function_follows_it():
    read, change = WAYS["module"]()
    model = rel.networks.Model()
    model.continuous("r", rel.Normal(mean=10, std=1))
    model.limit_state("failed", lambda r: r - read(), "r")
    for load in (7.0, 8.0):
        change(load)
        assert model.compile(samples=2**14).posterior("failed")["failed"] == pytest.approx(
            ndtr(load - 10), rel=0.02
        )


def system_with(part, read):
    class Linear(rel.Law):
        def damage(self, v, age):
            return v["rate"] * age * read()

    own = {
        "law": {"law": lambda v, age: v["rate"] * age * read()},
        "law's class": {"law": Linear()},
        "capacity": {"structure": lambda lost: read() * (1.0 - lost.sum())},
        "load": {"load": rel.Load(lambda v: rel.Normal(mean=v["r"], std=read()), variables=X)},
        "likelihood": {"method": lambda seen, outcome: -read() * seen.damage},
        "curve": {"method": rel.Detection(lambda depth: depth / (depth + read()))},
    }[part]
    variables = {"rate": rel.Lognormal(log_mean=0, log_std=0.5), "critical_damage": 20.0}
    components = rel.Components(1, own.get("law", lambda v, age: v["rate"] * age), variables)
    methods = {"look": own["method"]} if "method" in own else {}
    return rel.System(
        components, own.get("structure", rel.Series(1)), own.get("load", 0), years=2, methods=methods
    )


@pytest.mark.parametrize("part", ["law", "law's class", "capacity", "load", "likelihood", "curve"])
def test_each_part_of_a_system_has_it_in_its_fingerprint(part):
    read, change = WAYS["module"]()
    change(1.0)
    system = system_with(part, read)
    before = jax.tree.structure(fingerprinted(system))
    assert jax.tree.structure(fingerprinted(system)) == before
    change(2.0)
    assert jax.tree.structure(fingerprinted(system)) != before


def test_an_assessment_follows_it(key):
    read, change = WAYS["module"]()
    change(1.0)
    system = system_with("law's class", read)
    for factor in (5.0, 10.0):
        change(factor)
        found = rel.assess(system, key=key).cumulative
        right = ndtr(np.log(2 * factor / 20) / 0.5)
        assert abs(found.probability[-1] / right - 1) < 4 * found.cov[-1]


def test_importing_changes_no_setting_and_loads_only_what_is_used():
    code = """
import sys, jaxrel
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
jaxrel.form, jaxrel.assess
assert all(jax.config.values[name] == value for name, value in before.items())
assert {"jinja2", "matplotlib", "pydantic", "scipy.stats"}.isdisjoint(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_what_is_no_function_is_refused():
    with pytest.raises(rel.InputError, match="the model must be a function"):
        UserFunction(3, "model")
