import jax
import numpy as np

from sdemix_jax.base import executables

X = np.arange(3, dtype=np.float32)


def test_kept_code_is_found_by_source_recipe_and_shapes_without_tracing(tmp_path, monkeypatch):
    def traces(recipe, x):
        """Whether a new process would have to."""
        seen = []
        kept = executables.kept(
            jax.jit, lambda a: seen.append(1) or 2 * a, recipe, jax.devices("cpu")[0]
        )
        np.testing.assert_array_equal(kept(x), 2 * x)
        return bool(seen)

    monkeypatch.setattr(executables, "cache_folder", lambda _: None)
    assert traces("a", X) and traces("a", X)
    (folder := tmp_path / "cpu").mkdir()
    monkeypatch.setattr(executables, "cache_folder", lambda _: folder)
    assert traces("a", X) and not traces("a", X + 1)
    assert traces("b", X) and traces("a", X[:2]) and traces("a", X.astype(np.int32))
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[:-1])
    assert traces("a", X) and not traces("a", X)
    monkeypatch.setattr(executables, "_FINGERPRINT", "another release")
    assert traces("a", X)
