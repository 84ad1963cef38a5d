# Builds Compose and the suite that uses Testcontainers into the folder $1. They only
# drive tests, so they go without optimisation, which is much of the time to compile.
set -eu
cd "$(dirname "$0")"
export CGO_ENABLED=0
quick='all=-N -l -dwarf=false'
go build -gcflags="$quick" -gcflags=std= -ldflags='-s -w' -o "$1/docker-compose" github.com/docker/compose/v5/cmd
go test -c -vet=off -gcflags="$quick" -gcflags=std= -ldflags='-s -w' -o "$1/" ./testcontainers
