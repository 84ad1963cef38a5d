# Turns unpacked essential packages into an installed system. Standard input is
# a tar archive of the same packages.
set -eu
export DEBIAN_FRONTEND=noninteractive

mkdir -p /postern-debs /var/lib/dpkg /usr/share/man/man1
tar -x -C /postern-debs
touch /var/lib/dpkg/status

cat >/etc/dpkg/dpkg.cfg.d/postern <<END
force-unsafe-io
path-exclude /usr/share/doc/*
path-include /usr/share/doc/*/copyright
path-exclude /usr/share/info/*
path-exclude /usr/share/locale/*/LC_MESSAGES/*.mo
path-exclude /usr/share/man/*
path-include /usr/share/man/man[1-9]
END

# No package may start a service while an image is built.
printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
chmod 755 /usr/sbin/policy-rc.d

# Users and folders come first, as the other packages' scripts take them for granted.
dpkg --install --force-depends /postern-debs/base-passwd_*.deb
dpkg --install --force-depends /postern-debs/base-files_*.deb
rm /postern-debs/base-passwd_*.deb /postern-debs/base-files_*.deb
dpkg --install --force-depends /postern-debs/*.deb
rm -r /postern-debs

cat >/etc/apt/sources.list.d/debian.sources <<END
Types: deb
URIs: http://deb.debian.org/debian
Suites: bookworm bookworm-updates
Components: main
Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg

Types: deb
URIs: http://deb.debian.org/debian-security
Suites: bookworm-security
Components: main
Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg
END
