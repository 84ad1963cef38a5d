# Writes what the stand-ins of the registries and of GitHub serve into the folder $1.
site=$1

# put FILE writes standard input to that file of the site.
put() { mkdir -p "$(dirname "$site/$1")" && cat >"$site/$1"; }

# program PATH TEXT writes a script.
program() { mkdir -p "$(dirname "$1")" && printf '%s\n' "$2" >"$1" && chmod +x "$1"; }

# npm_package NAME VERSION COMMAND SCRIPT publishes a package with one program.
npm_package() {
	rm -rf package
	program "package/bin/$3" "$4"
	fields="\"name\": \"$1\", \"version\": \"$2\", \"bin\": {\"$3\": \"bin/$3\"}"
	echo "{$fields}" >package/package.json
	tar -cz package | put "registry.npmjs.org/$1.tgz"
	put "registry.npmjs.org/$1" <<END
{"name": "$1", "dist-tags": {"latest": "$2"}, "versions": {"$2": {$fields, "dist": {"tarball": "https://registry.npmjs.org/$1.tgz"}}}}
END
}
says() { printf '#!/usr/bin/env node\nconsole.log("stand-in %s on", process.env.NEW_NODE)' "$1"; }
npm_package @acme/private 1.0.0 private "$(says private)"
npm_package @anthropic-ai/claude-code 2.0.0 claude "$(says claude)"
npm_package @openai/codex 0.1.0 codex "$(says codex)"
npm_package @google/gemini-cli 0.1.0 gemini "$(says gemini)"
npm_package "node-linux-$(node --print process.arch)" 24.0.0 node '#!/bin/sh
NEW_NODE="Node 24" exec /usr/bin/node "$@"'
npm_package npm 11.0.0 npm '#!/bin/sh
if [ $# = 0 ]; then echo stand-in npm 11; else exec /usr/bin/node /usr/bin/npm "$@"; fi'

arch=$(dpkg --print-architecture)
program go/bin/go 'echo stand-in go'
tar -cz go | put "dl.google.com/go/go1.2.3.linux-$arch.tar.gz"
program "gh_1.2.3_linux_$arch/bin/gh" 'echo stand-in gh'
tar -cz "gh_1.2.3_linux_$arch" | put "github.com/cli/cli/releases/download/v1.2.3/gh_1.2.3_linux_$arch.tar.gz"

mkdir demo-1.0.dist-info
echo 'print("imported demo")' >demo.py
printf 'Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n' >demo-1.0.dist-info/METADATA
printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' >demo-1.0.dist-info/WHEEL
touch demo-1.0.dist-info/RECORD
wheel=demo-1.0-py3-none-any.whl
python3 -m zipfile -c $wheel demo.py demo-1.0.dist-info
put files.pythonhosted.org/$wheel <$wheel
echo "<!DOCTYPE html><a href='https://files.pythonhosted.org/$wheel'>$wheel</a>" | put pypi.org/simple/demo/index

module=proxy.golang.org/example.test/demo/@v/v1.0.0
echo '{"Version": "v1.0.0"}' | put $module.info
echo 'module example.test/demo' | put $module.mod
python3 -c 'import sys, zipfile
with zipfile.ZipFile(sys.argv[1], "w") as z: z.writestr("example.test/demo@v1.0.0/demo.go", "package demo")' "$site/$module.zip"

mkdir -p demo-1.0.0/src
printf '[package]\nname = "demo"\nversion = "1.0.0"\n' >demo-1.0.0/Cargo.toml
touch demo-1.0.0/src/lib.rs
tar -czf demo.crate demo-1.0.0
put static.crates.io/crates/demo/1.0.0/download <demo.crate
echo '{"dl": "https://static.crates.io/crates", "api": "https://crates.io"}' | put index.crates.io/config.json
entry="\"vers\": \"1.0.0\", \"deps\": [], \"features\": {}, \"cksum\": \"$(sha256sum <demo.crate | cut -d' ' -f1)\""
echo "{\"name\": \"demo\", $entry}" | put index.crates.io/de/mo/demo
echo "{\"name\": \"mine\", $entry}" | put index.crates.io/mi/ne/mine
echo '{}' | put crates.io/api/v1/crates/new

mkdir -p deb/DEBIAN
printf 'Package: demo\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a stand-in\n' >deb/DEBIAN/control
dpkg-deb -Znone --build deb demo.deb
put deb.debian.org/debian/demo.deb <demo.deb
printf 'Filename: demo.deb\nSize: %s\nSHA256: %s\n' "$(stat -c %s demo.deb)" "$(sha256sum <demo.deb | cut -d' ' -f1)" |
	cat deb/DEBIAN/control - | put deb.debian.org/debian/Packages
index=$site/deb.debian.org/debian/Packages
printf 'Date: %s\nSHA256:\n %s %s Packages\n' "$(date -Ru -d yesterday)" "$(sha256sum <"$index" | cut -d' ' -f1)" "$(stat -c %s "$index")" |
	put deb.debian.org/debian/Release
# An empty folder answers 404.
mkdir "$site/deb.debian.org/debian/InRelease" "$site/deb.debian.org/debian/Release.gpg"

answer() { echo "{\"data\": $2}" | put "api.github.com/graphql/$1"; }
answer RepositoryInfo '{"repository": {"id": "R", "name": "repo", "owner": {"login": "git"}, "defaultBranchRef": {"name": "main"}, "viewerPermission": "WRITE"}}'
answer PullRequestForBranch '{"repository": {"pullRequests": {"nodes": []}}}'
answer PullRequestCreate '{"createPullRequest": {"pullRequest": {"url": "https://github.com/git/repo/pull/1"}}}'
answer PullRequestByNumber '{"repository": {"pullRequest": {"id": "P", "number": 1, "state": "OPEN", "mergeStateStatus": "CLEAN"}}}'
answer PullRequest_fields '{}'
