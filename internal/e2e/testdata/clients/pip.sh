# Publishes a wheel in the folder $1, and installs it twice from the index at https://$2.
mkdir -p "$1/demo" demo-1.0.dist-info
echo 'print("imported demo")' >demo.py
printf 'Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n' >demo-1.0.dist-info/METADATA
printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' >demo-1.0.dist-info/WHEEL
touch demo-1.0.dist-info/RECORD
wheel=demo-1.0-py3-none-any.whl
python3 -m zipfile -c "$1/demo/$wheel" demo.py demo-1.0.dist-info
sum=$(sha256sum <"$1/demo/$wheel" | cut -d' ' -f1)
echo "<!DOCTYPE html><a href='$wheel#sha256=$sum'>$wheel</a>" >"$1/demo/index.html"

for target in first second; do
	pip install --disable-pip-version-check --retries 0 --index-url "https://__token__:$API_KEY@$2" --target $target demo
	(cd $target && python3 -c 'import demo')
done
