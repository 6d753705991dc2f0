# What .ci/run and .ci/platforms share.

fail() {
    echo "$*" >&2
    exit 1
}

# Those of these Debian packages that are missing, where there is apt.
install_debian() {
    local missing=() package as_root
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    if ((${#missing[@]})) && command -v apt-get >/dev/null; then
        as_root=$( ((EUID == 0)) || echo sudo)
        $as_root apt-get update -qq
        $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
    fi
}

# Puts uv on the PATH, from a venv in this folder. pip would take minutes, most of them to compile unused modules.
install_uv() {
    [[ -x $1/bin/uv ]] || { python3 -m venv "$1" && "$1/bin/pip" install --quiet uv; }
    export PATH="$1/bin:$PATH" UV_PYTHON_DOWNLOADS=never
}

# conda-forge's Python in this folder, unless it is there: FOLDER VERSION [ARGUMENTS OF MICROMAMBA]
make_python() {
    [[ ! -d $1/conda-meta ]] || return 0
    command -v micromamba >/dev/null ||
        fail "micromamba is needed to fetch Python $2 from conda-forge; install it and put it on the PATH"
    micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge "python=$2" "${@:3}"
}
