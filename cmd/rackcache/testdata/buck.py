"""Talks to a box as Buck does, through Python's Thrift and none of our IDL.

A struct is {field id: (type, value)}, a list is (type, items), and a map is a dict.
"""
import hashlib
import json
import os
import struct
import sys
import urllib.request

from thrift.protocol import TBinaryProtocol, TCompactProtocol, TJSONProtocol
from thrift.Thrift import TType as T
from thrift.transport.TTransport import TMemoryBuffer

PROTOCOLS = {
    "compact": TCompactProtocol.TCompactProtocol,
    "binary": TBinaryProtocol.TBinaryProtocol,
    "json": TJSONProtocol.TJSONProtocol,
}
SCALARS = {T.BOOL: "Bool", T.I32: "I32", T.I64: "I64", T.STRING: "String"}


def write(out, kind, value):
    if kind == T.STRUCT:
        out.writeStructBegin("")
        for number, (field_kind, field) in sorted(value.items()):
            out.writeFieldBegin("", field_kind, number)
            write(out, field_kind, field)
            out.writeFieldEnd()
        out.writeFieldStop()
        out.writeStructEnd()
    elif kind == T.LIST:
        out.writeListBegin(value[0], len(value[1]))
        for item in value[1]:
            write(out, value[0], item)
        out.writeListEnd()
    elif kind == T.MAP:
        out.writeMapBegin(T.STRING, T.STRING, len(value))
        for pair in value.items():
            for text in pair:
                out.writeString(text)
        out.writeMapEnd()
    else:
        getattr(out, "write" + SCALARS[kind])(value)


def read(source, kind):
    if kind == T.STRUCT:
        value = {}
        source.readStructBegin()
        while (field := source.readFieldBegin())[1] != T.STOP:
            value[field[2]] = read(source, field[1])
            source.readFieldEnd()
        source.readStructEnd()
    elif kind == T.LIST:
        item_kind, count = source.readListBegin()
        value = [read(source, item_kind) for _ in range(count)]
        source.readListEnd()
    elif kind == T.MAP:
        count = source.readMapBegin()[2]
        value = dict((source.readString(), source.readString()) for _ in range(count))
        source.readMapEnd()
    else:
        value = getattr(source, "read" + SCALARS[kind])()
    return value


def post(protocol, section, payload=b""):
    request = urllib.request.Request(
        sys.argv[1] + "/hybrid_thrift", struct.pack(">i", len(section)) + section + payload,
        {"Content-Type": "application/x-hybrid-thrift-binary", "X-Thrift-Protocol": protocol})
    body = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read()
    end = 4 + struct.unpack(">i", body[:4])[0]
    return body[4:end], body[end:]


def call(protocol, kind, field, operation, payload=None):
    request = {1: (T.I32, kind), 2: (T.STRING, "build id"), field: (T.STRUCT, operation)}
    if payload is not None:
        request[100] = (T.LIST, (T.STRUCT, [{1: (T.I64, len(payload))}]))
    buffer = TMemoryBuffer()
    write(PROTOCOLS[protocol](buffer), T.STRUCT, request)
    section, payloads = post(protocol, buffer.getvalue(), payload or b"")
    response = read(PROTOCOLS[protocol](TMemoryBuffer(section)), T.STRUCT)
    assert response[1] and response[10] == kind, response
    return response[field], [info[1] for info in response.get(100, [])], payloads


def keys(*names):
    return (T.LIST, (T.STRUCT, [{1: (T.STRING, name)} for name in names]))


for protocol in PROTOCOLS:
    key, absent, data = os.urandom(20).hex(), "00", os.urandom(3_000_000)
    md5, pairs = hashlib.md5(data).hexdigest(), {"TARGET": "//a:b", "note": 'café "x"\n'}
    call(protocol, 101, 102, {1: (T.STRUCT, {1: keys(key), 2: (T.MAP, pairs), 7: (T.STRING, md5)})}, data)
    stored = {1: [{1: key}], 2: pairs, 7: md5}

    fetch = {1: (T.STRUCT, {1: (T.STRING, key)}), 3: (T.STRING, "none")}
    assert call(protocol, 100, 101, fetch) == ({1: True, 2: stored}, [len(data)], data)
    assert call(protocol, 102, 103, {1: keys(absent, key)}) == ({1: [{1: 101}, {1: 100, 2: stored}]}, [len(data)], data)
    assert call(protocol, 107, 107, {1: keys(key, absent)})[0] == {1: [{1: 0}, {1: 1}]}

    section, payloads = post("simple_json", json.dumps({"type": 100, "fetchRequest": {"ruleKey": {"hashString": key}}}).encode())
    assert json.loads(section)["fetchResponse"]["metadata"]["metadata"] == pairs and payloads == data

    call(protocol, 105, 105, {1: keys(key)})
    assert call(protocol, 100, 101, fetch) == ({1: False}, [], b"")

    # Thrift's JSON has binary as base64, which this text is.
    manifest = {1: (T.STRUCT, {1: (T.STRING, key), 2: (T.LIST, (T.STRING, ["YWJj"]))})}
    call(protocol, 111, 111, manifest)
    call(protocol, 108, 108, manifest)
    assert call(protocol, 109, 109, {1: (T.STRING, key)})[0] == {1: {1: key, 2: ["YWJj", "YWJj"]}}
    call(protocol, 110, 110, {1: (T.STRING, key)})
    assert call(protocol, 109, 109, {1: (T.STRING, key)})[0] == {1: {1: key, 2: []}}
    print("ok:", protocol)
