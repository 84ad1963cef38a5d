# Pushes and clones a pack of 105 MiB at the URL $1. As with a forge, the first
# request is anonymous, and a helper supplies the token after the challenge.
export GIT_CONFIG_GLOBAL="$PWD/config"
git config --global credential.helper '!f() { echo username=x-access-token; echo "password=$API_KEY"; }; f'
git config --global core.compression 0
git clone -q "$1" first
head -c 105M /dev/urandom >first/noise
git -C first add noise
git -C first commit -qm noise
git -C first push -q origin HEAD:main
git clone -q "$1" second
cmp first/noise second/noise
rm -rf first second
