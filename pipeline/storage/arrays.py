"""A stored array. zarr makes its metadata, and reads and writes it but for a run's own local chunks."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.pipeline.errors import StoreError
from unbraid.pipeline.planning import Index, selected_shape, to_json
from unbraid.pipeline.storage.chunks import Chunks, Sums
from unbraid.pipeline.storage.record import encoded, metadata_by_zarr
from unbraid.pipeline.variable import Array


@dataclass(frozen=True)
class StoredArray(Chunks):
    """Every chunk that is read is verified, and a missing one is an error."""

    direct: bool = False
    """Bypass zarr where the chunks are on a local disk."""

    def metadata(self, attrs: Mapping[str, Any]) -> bytes:
        """The content of the array's zarr.json."""
        return encoded(self._metadata, attrs)

    def __getitem__(self, index: Index) -> Array:
        if self.direct and self.location.is_local:
            return self.read_directly(index)
        if 0 in (shape := selected_shape(self.shape, index)):
            return np.empty(shape, self.dtype)
        values = np.asarray(self._zarr({}).oindex[self.visible(index)])
        order = [self.variable.dims.index(dim) for dim in self.variable.order]
        return np.array(values.transpose(order), order="C", copy=None)

    def write(self, index: Index, values: Array) -> Sums:
        """Write whole chunks: `index` must not cut through one."""
        if self.direct and self.location.is_local:
            return self.write_directly(index, values)
        sums: Sums = {}
        self._zarr(sums)[self.visible(index)] = self.variable.label(values).values
        return sums

    def sums(self, index: Index | None = None) -> Sums | None:
        """The checksums of the chunks under `index`, or None if one is missing or damaged."""
        sums = {}
        for key in self.keys(index):
            content = (self.location / key).read()
            try:
                self.verified(key, content)
            except StoreError:
                return None
            sums[key] = (content or b"")[-4:].hex()
        return sums

    def count_chunks(self) -> tuple[int, int]:
        """How many chunk files there are, unverified, and how many there should be."""
        expected = set(self.keys())
        return len(expected.intersection(self.location.files())), len(expected)

    @functools.cached_property
    def _metadata(self) -> dict[str, Any]:
        variable = self.variable
        order = tuple(variable.dims.index(dim) for dim in variable.order)
        grid = {"name": "regular", "configuration": {"chunk_shape": list(self.visible(self.chunks))}}
        own: dict[str, Any] = {"shape": list(self.visible(self.shape)), "chunk_grid": grid}
        own["dimension_names"] = list(
            variable.dims
        )  # zarr leaves them out of a scalar, and xarray needs them.
        fill = np.asarray(self.fill, self.dtype).tobytes()  # As bytes, since NaN is no key.
        return _array_of_one(np.dtype(self.dtype), fill, variable.dims, order) | own

    def _zarr(self, sums: Sums) -> Any:
        from unbraid.pipeline.storage.zarr_store import open_array

        return open_array(self, dict(self._metadata), sums)


@functools.cache
def _array_of_one(
    dtype: np.dtype[Any], fill: bytes, dims: tuple[str, ...], order: tuple[int, ...]
) -> dict[str, Any]:
    """The metadata of an array that has one value."""
    import zarr
    from zarr.codecs import BytesCodec, Crc32cCodec, TransposeCodec

    create = functools.partial(
        zarr.create_array,
        shape=(1,) * len(dims),
        chunks=(1,) * len(dims),
        dtype=dtype,
        fill_value=np.frombuffer(fill, dtype)[0],
        filters=[TransposeCodec(order=order)] if list(order) != sorted(order) else None,
        serializer=BytesCodec(endian="little"),
        compressors=[Crc32cCodec()],
        dimension_names=dims,
        zarr_format=3,
    )
    return metadata_by_zarr(create)


def text_files(dim: str, values: list[str], attrs: Mapping[str, Any]) -> dict[str, bytes]:
    """The files of a coordinate of strings, by their paths."""
    import zarr

    files: dict[str, Any] = {}
    array = zarr.create_array(
        files,
        shape=(len(values),),
        chunks=(len(values),),
        dtype=str,
        dimension_names=[dim],
        attributes=json.loads(to_json(dict(attrs))),
        compressors=None,
        config={"write_empty_chunks": True},
    )
    array[:] = np.array(values, object)
    return {path: bytes(content.to_bytes()) for path, content in files.items()}
