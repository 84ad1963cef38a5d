# Installs the packages in the tar archive on standard input. apt puts them in
# order, and is shown no source, so that it wants nothing from the network.
set -eu
export DEBIAN_FRONTEND=noninteractive

mkdir /postern-debs
tar -x -C /postern-debs
set -- /postern-debs/*.deb
if [ -e "$1" ]; then
	apt-get install --quiet --yes --no-install-recommends --no-remove \
		-o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts=/dev/null \
		-o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o Dpkg::Use-Pty=false \
		-o Dpkg::Options::=--force-confold "$@"
fi
rm -r /postern-debs
