"""The metadata of the store's groups, guarded by a checksum like the chunks."""

import contextlib
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

from unbraid.pipeline.errors import InputError
from unbraid.pipeline.planning import digest, to_json
from unbraid.pipeline.storage.location import Location

FORMAT_VERSION = 2
METADATA = "zarr.json"

Record = dict[str, Any]

_OPENING = b'{"attributes":{'


def write_record(group: Location, record: Mapping[str, Any]) -> None:
    """Make `record` the attributes of a group."""
    attrs = {**record, "format": "unbraid", "format_version": FORMAT_VERSION}
    attrs.pop("unbraid_checksum", None)
    attrs["unbraid_checksum"] = digest(attrs)
    (group / METADATA).write(encoded(_empty_group(), attrs))


def read_record(group: Location) -> Record | None:
    """The attributes of a group, or None if they are missing, damaged or not unbraid's."""
    try:
        document = json.loads((group / METADATA).read() or b"")
        record: Record = document["attributes"]
        checksum = record.pop("unbraid_checksum")
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    if checksum != digest(record) or (document.get("zarr_format"), document.get("node_type")) != (3, "group"):
        return None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{group} has format version {record['format_version']}, and this unbraid reads up to "
            f"{FORMAT_VERSION}. Upgrade unbraid, or choose another folder."
        )
    return record


def is_foreign(group: Location) -> bool:
    """Whether a group has metadata that unbraid did not write, even allowing for damage."""
    content = ((group / METADATA).read() or b"").rstrip(b"\0")  # A power cut can leave zeros.
    if b'"unbraid"' in content or b"unbraid_checksum" in content:
        return False
    opening = b"".join(content[:64].split())[: len(_OPENING)]
    with contextlib.suppress(ValueError):
        json.loads(content)
        return True
    return not _OPENING.startswith(opening)  # Otherwise it is ours, cut short.


def encoded(metadata: Mapping[str, Any], attrs: Mapping[str, Any]) -> bytes:
    """A zarr.json with these attributes, laid out as zarr does it."""
    return json.dumps({**metadata, "attributes": json.loads(to_json(dict(attrs), None))}, indent=2).encode()


def metadata_by_zarr(create: Callable[[dict[str, Any]], object]) -> dict[str, Any]:
    """The zarr.json of the group or array that `create` makes in a store in memory.

    zarr itself would write each file at ten times the cost, and not in one step. So it makes one of each
    kind, into which the shape and the attributes are filled.
    """
    files: dict[str, Any] = {}
    create(files)
    return dict(json.loads(files[METADATA].to_bytes()))


@functools.cache
def _empty_group() -> dict[str, Any]:
    import zarr

    return metadata_by_zarr(lambda files: zarr.create_group(files, zarr_format=3))
