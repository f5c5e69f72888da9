"""The README's picture: one JPEG after the same damage, without hamstream and with it."""

import io
import os
import tempfile
from pathlib import Path

import hamstream
from benchmarks.results import PAGE
from hamstream.faults import Flips
from tests.support import overwrite, rot, sidecar

_BER = 1e-5
_SECTORS = (0.45, 0.62, 0.8)


def _landscape(width=2400, height=1500):
    """Hills at sunset, with a photograph's grain. Drawn here, so that it is nobody else's."""
    import numpy as np
    from PIL import Image

    random = np.random.default_rng(3)
    x, y = np.meshgrid(np.linspace(0, 1.6, width), np.linspace(0, 1, height))
    sky = [(40, 70, 140), (240, 150, 110), (255, 225, 150)]
    pixels = np.dstack(
        [np.interp(y, (0, 0.42, 0.6), channel) for channel in zip(*sky, strict=True)]
    )
    pixels[np.hypot(x - 1.05, y - 0.36) < 0.09] = (255, 245, 210)
    for layer, colour in enumerate([(170, 115, 135), (115, 85, 125), (65, 60, 100), (25, 35, 60)]):
        waves = (np.sin(3 * 1.9**n * x[0] + random.uniform(0, 7)) / 2**n for n in range(7))
        pixels[y > 0.5 + 0.12 * layer + 0.05 * sum(waves)] = colour
    pixels += random.normal(0, 5, pixels.shape)
    out = io.BytesIO()
    Image.fromarray(pixels.clip(0, 255).astype("uint8")).save(out, "JPEG", quality=92)
    return out.getvalue()


def _damage(data):
    for share in _SECTORS:
        data = overwrite(data, int(share * len(data)) // 4096 * 4096, bytes(4096))
    return Flips(_BER, 1)(data)


def _repaired(original):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder
        path = Path(folder, "hills.jpg")
        path.write_bytes(original)
        hamstream.protect(path)
        rot(path, _damage)
        rot(sidecar(path), Flips(_BER, 2))
        assert hamstream.repair(path).status == "repaired"
        return path.read_bytes()


def picture():
    from matplotlib.figure import Figure
    from PIL import Image, ImageFile

    ImageFile.LOAD_TRUNCATED_IMAGES = True  # show what a lenient viewer would
    original = _landscape()
    repaired = _repaired(original)
    assert repaired == original
    figure = Figure(figsize=(9, 3.45), layout="constrained")
    panels = {"without hamstream": _damage(original), "with hamstream": repaired}
    for axes, (title, data) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(Image.open(io.BytesIO(data)))
        axes.set_title(title)
        axes.axis("off")
    figure.supxlabel(
        f"The same JPEG, after {len(_SECTORS)} lost sectors and one flipped bit in {1 / _BER:,.0f}",
        size="medium",
    )
    figure.savefig(PAGE.with_name("picture.jpg"), dpi=100, pil_kwargs={"quality": 88})
