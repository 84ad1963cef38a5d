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
    desc: Measure the gateway beside nginx, and then in containers; see docs/performance.md
    deps: [build]
    cmds:
      - go run ./tools/bench {{.CLI_ARGS}} bin/postern
      - go test -timeout 45m -run '^$' -bench . -benchtime 1x ./internal/e2e

  sdks:
    desc: Run the model providers' Go SDKs in a sandbox, against stand-ins
    cmds:
      - CGO_ENABLED=0 GOOS=linux go -C tools/sdks test -c -vet=off -gcflags='all=-N -l -dwarf=false' -gcflags=std= -ldflags='-s -w' -o ../../bin/sdks.test
      - POSTERN_TEST_SDKS="$PWD/bin/sdks.test" go test -timeout 20m -count 1 -run TestProviderSDKs {{.CLI_ARGS}} ./internal/e2e

  soak:
    desc: Run mixed traffic with reloads for ten minutes, and check that nothing has grown
    cmd: POSTERN_TEST_SOAK=10m go test -timeout 20m -count 1 -v -run TestSoak ./gateway/internal/pipeline

  fuzz:
    desc: Fuzz each parser for two minutes; commit what lands in testdata/fuzz with its fix
    cmd: |
      grep -ro --include='*_test.go' '^func Fuzz[A-Za-z]*' . | while IFS=': ' read -r file _ name; do
        go test -run '^$' -fuzz "^$name\$" -fuzztime 2m -fuzzminimizetime 2s {{.CLI_ARGS}} "$(dirname "$file")" || exit
      done

  dist:
    desc: Build archives for Linux and macOS, with checksums, in dist/
    cmd: go run ./tools/dist {{.CLI_ARGS}}

  ci:
    desc: Run what CI runs
    cmd: bash .ci/run
