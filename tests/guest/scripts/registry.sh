# Publishes the package `needed` for npm, Python and Go in the working directory, which is served at $1.
set -eu
mkdir -p needed package simple/needed needed-1.dist-info site.test/needed/@v site.test/needed@v1.0.0

echo '{"name": "needed", "version": "1.0.0"}' >package/package.json
echo 'console.log("from npm")' >package/index.js
tar czf needed.tgz package
digest=$(openssl sha512 -binary needed.tgz | base64 -w0)
cat >needed/index.html <<END
{"name": "needed", "dist-tags": {"latest": "1.0.0"}, "time": {"1.0.0": "2020-01-01T00:00:00Z"}, "versions": {"1.0.0":
 {"name": "needed", "version": "1.0.0", "dist": {"tarball": "$1/needed.tgz", "integrity": "sha512-$digest"}}}}
END

echo 'print("from uv")' >needed.py
touch needed-1.dist-info/RECORD
printf 'Metadata-Version: 2.1\nName: needed\nVersion: 1\n' >needed-1.dist-info/METADATA
printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' >needed-1.dist-info/WHEEL
python3 -ISm zipfile -c simple/needed/needed-1-py3-none-any.whl needed.py needed-1.dist-info

module=site.test/needed
echo "module $module" | tee $module@v1.0.0/go.mod >$module/@v/v1.0.0.mod
echo 'package needed; const Text = "from go"' >$module@v1.0.0/needed.go
echo '{"Version": "v1.0.0"}' >$module/@v/v1.0.0.info
echo v1.0.0 >$module/@v/list
python3 -ISc 'import sys, zipfile; archive = zipfile.ZipFile(sys.argv[1], "w"); list(map(archive.write, sys.argv[2:])); archive.close()' \
    $module/@v/v1.0.0.zip $module@v1.0.0/*
