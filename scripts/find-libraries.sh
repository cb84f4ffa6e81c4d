#!/bin/sh
# Names the libraries that the build needs and cannot find, and says how to point at them.
# Usage: CC=compiler PKG_CONFIG=program find-libraries.sh PKG-CONFIG-NAME...
set -eu

missing=
if ! command -v "$PKG_CONFIG" >/dev/null; then
    missing=" $PKG_CONFIG"
else
    for name; do "$PKG_CONFIG" --exists "$name" || missing="$missing $name"; done
fi
# $CC is a list of words.
if ! $CC -E -x c /dev/null >/dev/null 2>&1; then
    missing="$missing a-C-compiler"
else
    for library in oneDNN=oneapi/dnnl/dnnl.h giflib=gif_lib.h stb=stb/stb_image.h; do
        $CC -E -x c -include "${library#*=}" /dev/null >/dev/null 2>&1 || missing="$missing ${library%=*}"
    done
fi
[ -n "$missing" ] || exit 0

cat >&2 <<END
uaflow cannot be built without:$missing

On Debian and Ubuntu, as root:  scripts/install-packages.sh build
Elsewhere, install their development files or load their modules. If they are under DIR:

    export PKG_CONFIG_PATH=DIR/lib/pkgconfig
    make CPPFLAGS=-IDIR/include LDFLAGS='-LDIR/lib -Wl,-rpath,DIR/lib'
END
exit 1
