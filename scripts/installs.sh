#!/usr/bin/env bash
# Install from a wheel and from a git URL, and run the main job outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
source "$checkout/scripts/system.sh"
python=$checkout/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

git clone --quiet "$checkout" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir . ./source
rm -rf source
for package in ./*.whl "git+file://$checkout"; do
    echo "== $package"
    "$python" -m venv --clear --system-site-packages env
    cp "$(site_packages "$python")/rpo-base.pth" "$(site_packages env/bin/python)"
    env/bin/python -m pip install --quiet "$package"
    rm -rf orbits
    env/bin/rpo search cgle --period 0.02 0.2 --count 2 -o orbits >/dev/null
    mpirun -n 2 env/bin/rpo search cgle --period 0.02 0.2 --count 4 -o orbits >/dev/null
    env/bin/rpo verify orbits
    env/bin/python -c "import rpo; print(rpo.__file__, rpo.published('cgle', 14))"
done
