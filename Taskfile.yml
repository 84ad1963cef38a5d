# Without Task installed: go tool -modfile=tools/task/go.mod task NAME
version: "3"

tasks:
  default:
    silent: true
    cmd: "'{{.TASK_EXE}}' --list"

  build:
    desc: Build bin/postern, linked statically so that the images can use it as it is
    env:
      CGO_ENABLED: "0"
    cmd: go build -trimpath -o bin/postern .

  test:
    desc: Run every test, those in containers included; `task test -- -short` is the quick loop
    cmd: go test -timeout 45m ./... {{.CLI_ARGS}}

  lint:
    desc: Run the pinned golangci-lint, which includes gofmt and go vet
    cmds:
      - go -C tools/lint build -o ../../bin/ tool
      - bin/golangci-lint run {{.CLI_ARGS}}

  bench:
    desc: Run the benchmarks, one package at a time
    cmd: go test -p 1 -timeout 45m -run '^$' -bench . -benchmem ./... {{.CLI_ARGS}}

  ci:
    desc: Run what CI runs
    cmd: bash .ci/run
