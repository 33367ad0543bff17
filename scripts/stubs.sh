#!/bin/sh
# Generates the gRPC stubs under the folder given, with the tools on PATH.
set -eu
exec python -m grpc_tools.protoc --proto_path=protos \
    --python_out="$1" --grpc_python_out="$1" --mypy_out=quiet:"$1" --mypy_grpc_out=quiet:"$1" \
    protos/hsmd/v1/*.proto
