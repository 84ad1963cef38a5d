package image

import (
	"os"
	"testing"
)

// withScript runs commands in the base image, with install-packages.sh at /install.
func withScript(f *fixture, commands string) string {
	script, err := os.ReadFile("../../../images/install-packages.sh")
	if err != nil {
		f.t.Fatal(err)
	}
	return f.shell(f.base(), "exec 2>&1; cat >/install <<'END'\n"+string(script)+"END\n"+commands)
}

func TestInstallScriptWithApt(t *testing.T) {
	output := withScript(newFixture(t), `
		sh /install bash dpkg | wc -c | sed 's/^/bytes when installed: /'

		mkdir -p /deb/DEBIAN /mirror
		printf 'Package: toy\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: toy\n' >/deb/DEBIAN/control
		dpkg-deb --build /deb /mirror/toy.deb
		cd /mirror
		{ cat /deb/DEBIAN/control; echo Filename: ./toy.deb; echo Size: $(wc -c <toy.deb); echo SHA256: $(sha256sum toy.deb | cut -c-64); } >Packages
		rm -f /etc/apt/sources.list.d/*
		echo 'deb [trusted=yes] file:/mirror ./' >/etc/apt/sources.list

		sh /install t.y || echo a pattern is refused
		sh /install bash toy
		dpkg-query --show --showformat='toy is ${db:Status-Status}\n' toy`)
	requireContains(t, output, "bytes when installed: 0", "a pattern is refused", "toy is installed")
}

// Scripts stand in for apk, dnf and rpm, and hold that only `have` is installed.
func TestInstallScriptWithOtherManagers(t *testing.T) {
	output := withScript(newFixture(t), `
		mkdir /alpine /fedora /none
		printf '#!/bin/sh\ncase "$*" in *"-- have") ;; info* | --query*) exit 1 ;; *) echo "${0##*/} $*." ;; esac' >/alpine/apk
		chmod +x /alpine/apk
		cp /alpine/apk /fedora/dnf
		cp /alpine/apk /fedora/rpm
		for dir in alpine fedora none; do PATH=/$dir /bin/sh /install one have two || echo "$dir fails"; done
		PATH=/none /bin/sh /install`)
	requireContains(t, output, "apk add --no-cache -- one two.", "dnf install -y one two.", "has no apt-get, apk or dnf", "none fails")
}
