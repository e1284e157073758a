"""Ways to change one member of a model file. Each `change` takes the member's bytes and returns others."""

import io
import json
import zipfile

import numpy as np


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, compression=zipfile.ZIP_STORED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", compression) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return out.getvalue()


def altered(content, name, change):
    members = members_of(content)
    return zipped(members | {name: change(members[name])}, zipfile.ZIP_DEFLATED)


def array(change):
    """Changes the array that a member holds."""

    def apply(member):
        out = io.BytesIO()
        np.save(out, np.ascontiguousarray(change(np.load(io.BytesIO(member)))), allow_pickle=True)
        return out.getvalue()

    return apply


def keys(*path, **changes):
    """Sets keys of the object that a path leads to in a JSON member."""

    def apply(member):
        whole = inner = json.loads(member)
        for step in path:
            inner = inner[step]
        assert changes.keys() <= inner.keys()
        inner.update(changes)
        return json.dumps(whole)

    return apply
