# Publishes three packages in the folder $1, and fetches them from the source $2.
# apt checks their digests, and over plain HTTP sends its requests in a pipeline.
mkdir -p "$1" package/DEBIAN lists/partial
head -c 300K /dev/urandom >package/noise
for name in one two three; do
	printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a test\n' $name >package/DEBIAN/control
	dpkg-deb -Znone --build package "$1/$name.deb"
	cat package/DEBIAN/control - >>"$1/Packages" <<END
Filename: $name.deb
Size: $(stat -c %s "$1/$name.deb")
SHA256: $(sha256sum <"$1/$name.deb" | cut -d' ' -f1)

END
done

# The root file system is read-only, so apt keeps its state here.
echo "deb [trusted=yes] $(echo "$2" | sed "s/KEY/$API_KEY/") /" >sources.list
export APT_CONFIG="$PWD/apt.conf"
cat >apt.conf <<END
Dir::State::Lists "$PWD/lists";
Dir::Cache "$PWD";
Dir::Etc::SourceList "$PWD/sources.list";
Dir::Etc::SourceParts "/dev/null";
APT::Sandbox::User "$USER";
END
apt-get update --error-on=any
apt-get download one two three
for name in one two three; do cmp "$1/$name.deb" ${name}_1_all.deb; done
