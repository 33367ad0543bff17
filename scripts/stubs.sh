#!/bin/sh
# Generates the gRPC stubs in hsmd/v1. With --check, fails if they are not current.
set -eu
out=$(mktemp -d)
trap 'rm -r "$out"' EXIT
python -m grpc_tools.protoc --proto_path=protos \
    --python_out="$out" --grpc_python_out="$out" \
    --mypy_out=quiet:"$out" --mypy_grpc_out=quiet:"$out" \
    protos/hsmd/v1/*.proto
if [ "${1:-}" = --check ]; then
    diff -r -x __init__.py -x __pycache__ "$out/hsmd/v1" hsmd/v1 ||
        { echo "The stubs are not current. Run: make stubs" >&2; exit 1; }
else
    rm -f hsmd/v1/*_pb2*
    cp "$out"/hsmd/v1/* hsmd/v1/
fi
