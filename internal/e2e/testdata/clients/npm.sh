# Publishes a scoped package in the folder $1, and installs it from the registry at https://$2/.
export npm_config_registry="https://$2/" npm_config_update_notifier=false npm_config_fetch_retries=0
mkdir -p "$1/@scope" package app
echo '{"name": "@scope/demo", "version": "1.0.0"}' >package/package.json
echo 'console.log("required demo")' >package/index.js
tar -czf "$1/demo.tgz" package
sum=$(openssl sha512 -binary "$1/demo.tgz" | base64 -w0)
cat >"$1/@scope/demo" <<END
{"name": "@scope/demo", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": {
  "name": "@scope/demo", "version": "1.0.0", "dist": {"tarball": "https://$2/demo.tgz", "integrity": "sha512-$sum"}}}}
END

cd app
echo '{}' >package.json
echo "//$2/:_authToken=\${API_KEY}" >.npmrc
npm install --no-audit @scope/demo
node -e 'require("@scope/demo")'
