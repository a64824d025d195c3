"""A real nginx that runs in the foreground and keeps its files in one folder."""

from tests.support.programs import need_program


def nginx_command(folder, site):
    """Writes a config with `site` in its http block, and returns the command that serves it."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = " ".join(f"{kind}_temp_path {kind};" for kind in kinds)
    main = "daemon off; master_process off; pid nginx.pid; events {}"
    (folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {paths}\n{site}\n}}")
    return [need_program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
