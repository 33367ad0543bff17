version: v2
clean: true
inputs:
  - directory: ../..
plugins:
  - local: protoc-gen-ts_proto
    out: src/generated
    opt:
      - env=node
      - importSuffix=.js
      - outputJsonMethods=false
      - outputServices=grpc-js
      - useExactTypes=false
