"""What the property-based tests draw from."""

from dataclasses import replace

from hypothesis import strategies as st

from engine.model.part import Part
from tests.engine import specification as spec

seeds = st.integers(0, 2**16)
parts = st.builds(
    Part,
    st.floats(0.1, 3),
    st.floats(2, 60),
    st.floats(0.5, 6),
    st.sampled_from(["metric", "separable"]),
    st.sampled_from(["exponential", "matern15", "matern25"]),
)


@st.composite
def _models(draw):
    some = draw(st.lists(parts, min_size=1, max_size=3))
    named = (replace(part, name=f"part_{k}") for k, part in enumerate(some))
    return spec.model_of(*named, nugget=draw(st.floats(0.05, 1)))


models = _models()
