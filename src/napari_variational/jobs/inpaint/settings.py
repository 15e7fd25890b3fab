"""The checked options of `inpaint`."""

from dataclasses import dataclass

METHODS = ("auto", "tv", "huber", "tgv", "wavelet", "curvelet", "dct", "fourier", "patches")
PATCH_LOSSES = ("l2", "l1")


@dataclass(frozen=True)
class Settings:
    method: str
    weight: float | None
    huber: float | None
    anisotropic: bool
    ridge: float
    tgv_ratio: float
    patch_size: int | None
    candidates: int | None
    patch_loss: str
    agreement: float
    correspondence: float | None
    texture: float
    binary: bool
    blend: bool

    def __post_init__(self) -> None:
        if self.weight and self.method in ("fourier", "patches"):
            raise ValueError(
                f"weight asks for joint denoising, which method {self.method!r} cannot do. "
                "Leave the weight out, or choose another method."
            )
        if (self.anisotropic or self.ridge) and self.method not in ("tv", "huber"):
            raise ValueError(
                f"anisotropic and ridge belong to 'tv' and 'huber', but method is {self.method!r}. "
                "Choose one of those, or leave them out."
            )

    def is_convex(self, method: str) -> bool:
        return method != "fourier" and not (method == "patches" and self.binary)

    @property
    def single_method(self) -> str:
        """The method of every hole, if one was named or there is a weight."""
        return "tv" if self.method == "auto" else self.method
