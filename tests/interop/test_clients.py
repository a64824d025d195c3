"""Clients that send only Basic, with an API key, set up as docs/recipes.md says."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.features.apikeys.steps import ADMIN_TOKEN, admin, issue
from tests.interop.programs import debian, debian_unpacked, python_packages
from tests.interop.recipes import Recipe, shell
from tests.support.programs import running

WSGIDAV = "4.4.0"


@pytest.fixture
def key_for(start_gateway, provider):
    """Starts the recipe's gateway, and returns a key and a way to delete it."""

    async def start(recipe):
        settings = {"admin": {"tokens": [ADMIN_TOKEN]}, "providers": [provider.settings()]}
        gateway = await start_gateway(**settings, **recipe.settings)
        key = await issue(gateway)
        return key["key"], lambda: admin(gateway, "DELETE", f"/keys/{key['id']}")

    return start


async def test_git_clones_and_pushes(key_for, tmp_path, ran):
    ran(f"git {debian('git')}", "clones and pushes with a key in the URL")
    recipe = Recipe("git")
    key, delete_key = await key_for(recipe)
    large = os.urandom(3 * 1024 * 1024)  # past git's buffer, so it is sent in chunks
    (tmp_path / "large").write_bytes(large)
    await shell("git init --bare -b main repos/project.git", tmp_path)
    (tmp_path / "lighttpd.conf").write_text(recipe.code("lighttpd"))
    serve, clone = recipe.code("sh").split(" &\n")
    usr = debian_unpacked("lighttpd")
    command = [*f"{usr}/sbin/{serve}".split(), "-m", usr / "lib/lighttpd"]
    with running(command, recipe.app_port, cwd=tmp_path):
        await shell(clone, tmp_path, KEY=key)
        await shell(
            "cd project; cp ../large .; git add large\n"
            "git -c user.name=Test -c user.email=test@example.org commit -m Add\n"
            "git push origin HEAD:main; cd ..; rm -r project\n" + clone,
            tmp_path,
            KEY=key,
        )
        assert (tmp_path / "project/large").read_bytes() == large
        await delete_key()
        assert "Authentication failed" in await shell("git -C project pull", tmp_path, fails=True)


async def test_pip_installs(key_for, tmp_path, ran):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv/bin"
    version = (await shell("pip --version", tmp_path, programs)).split()[1]
    ran(f"pip {version}", "installs from a folder with a key in the URL")
    folder, name = tmp_path / "packages/simple/greeting", "greeting-1-py3-none-any.whl"
    folder.mkdir(parents=True)
    (folder / "index.html").write_text(f'<!doctype html><a href="{name}">{name}</a>')
    with zipfile.ZipFile(folder / name, "w") as wheel:
        wheel.writestr("greeting.py", "print('Hello')")
        facts = "Metadata-Version: 2.1\nName: greeting\nVersion: 1\n"
        wheel.writestr("greeting-1.dist-info/METADATA", facts)
        wheel.writestr("greeting-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("greeting-1.dist-info/RECORD", "")
    recipe = Recipe("pip")
    key, _ = await key_for(recipe)
    alone = {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_NO_INPUT": "1",
    }
    await shell(recipe.code("sh"), tmp_path, programs, fails=True, KEY=key[:-1], **alone)
    await shell(recipe.code("sh"), tmp_path, programs, KEY=key, **alone)
    assert await shell("python -m greeting", tmp_path, programs) == "Hello\n"


@pytest.fixture
def webdav(key_for, tmp_path):
    """Runs steps that end with `draft.txt` moved to `dav/報告.txt`, and returns their output."""

    async def run(variant, steps):
        programs = python_packages("wsgidav", f"wsgidav=={WSGIDAV}", "cheroot==11.1.2")
        recipe = Recipe("WebDAV", variant)
        key, _ = await key_for(recipe)
        (tmp_path / "shared/dav").mkdir(parents=True)  # named as the prefix is, to be stripped once
        (tmp_path / "wsgidav.yaml").write_text(recipe.code("yaml"))
        (tmp_path / ".netrc").write_text(f"machine 127.0.0.1 login anyone password {key}\n")
        (tmp_path / "draft.txt").write_text("A report")
        with recipe.serving(tmp_path, programs):
            output = await shell(steps, tmp_path, URL=recipe.url)
        moved = {p.relative_to(tmp_path): p.read_text() for p in tmp_path.glob("shared/**/*.txt")}
        assert moved == {Path("shared/dav/報告.txt"): "A report"}, output
        return output

    return run


async def test_webdav_moves_and_lists_under_a_prefix(webdav, ran):
    ran(f"WsgiDAV {WSGIDAV}", f"cadaver {debian('cadaver')} puts, moves and lists under a prefix")
    steps = "printf 'put draft.txt\\nmove draft.txt dav/報告.txt\\nls dav\\n' | cadaver $URL/"
    assert (
        "報告.txt" in (await webdav("With the server's own prefix", steps)).partition("Listing")[2]
    )


async def test_webdav_moves_under_a_stripped_prefix(webdav, ran):
    ran(f"WsgiDAV {WSGIDAV}", f"curl {debian('curl')} puts and moves under a stripped prefix")
    await webdav(
        "With the prefix stripped",
        "curl -fsS --netrc --anyauth -T draft.txt $URL/\n"
        f'curl -fsS --netrc -X MOVE -H "Destination: $URL/dav/{quote("報告.txt")}" $URL/draft.txt',
    )


async def test_webdav_locks_hold_under_a_stripped_prefix(webdav, ran):
    ran(f"WsgiDAV {WSGIDAV}", f"curl {debian('curl')} moves a locked file under a stripped prefix")
    info = '<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype>'
    move = f'curl -sS --netrc -X MOVE -H "Destination: $URL/dav/{quote("報告.txt")}" $URL/draft.txt'
    output = await webdav(
        "With the prefix stripped",
        "curl -fsS --netrc -T draft.txt $URL/\n"
        "lock=$(curl -fsS --netrc -X LOCK -o /dev/null -w '%header{lock-token}' $URL/draft.txt "
        f"-d '{info}</lockinfo>' | tr -d '<>')\n"
        f"{move} -o /dev/null -w 'without: %{{http_code}}'\n"
        f'{move} -f -H "If: <$URL/draft.txt> (<$lock>)"',
    )
    assert "without: 423" in output


async def test_a_registry_client_pushes_and_pulls(key_for, tmp_path, ran):
    ran(f"buildah {debian('buildah')}", "pushes to Debian's docker-registry and pulls, with a key")
    recipe = Recipe("A container registry")
    key, _ = await key_for(recipe)
    host = recipe.settings["listen"]
    files = {
        "registry.yaml": f"version: 0.1\nhttp: {{addr: '127.0.0.1:{recipe.app_port}'}}\n"
        "storage: {inmemory: {}}\n",
        "registries.conf": f'[[registry]]\nlocation = "{host}"\ninsecure = true\n',
        "storage.conf": f'[storage]\ndriver = "vfs"\ngraphroot = "{tmp_path}/images"\n'
        f'runroot = "{tmp_path}/run"\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    registry = debian_unpacked("docker-registry") / "bin/docker-registry"
    with running([registry, "serve", tmp_path / "registry.yaml"], recipe.app_port):
        images = await shell(
            'new=$(buildah from scratch); buildah add "$new" registry.yaml /\n'
            f'buildah commit --rm "$new" hello\n{recipe.code("sh")}buildah rmi hello\n'
            f'buildah pull --creds "ci:$KEY" {host}/hello; buildah images',
            tmp_path,
            KEY=key,
            CONTAINERS_REGISTRIES_CONF=str(tmp_path / "registries.conf"),
            CONTAINERS_STORAGE_CONF=str(tmp_path / "storage.conf"),
        )
    assert f"{host}/hello" in images.splitlines()[-1]
