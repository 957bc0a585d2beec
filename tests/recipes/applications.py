"""The real servers, each on loopback. What they run is in apps/."""

from pathlib import Path

from harness import Nginx, connect, request
from harness.servers import Server
from harness.tomcat import Tomcat

APPS = Path(__file__).resolve().parent / "apps"


class Node(Server):
    def __init__(self, name, folder, script):
        assert (APPS / "node_modules").exists(), "run tools/setup.sh recipes"
        super().__init__(name, folder)
        self.command = ["node", APPS / script, name, self.port]
        self.start()


class FastCgi(Server):
    """PHP with its built-in settings, and a folder of sessions that no other server sees."""

    def __init__(self, name, folder):
        super().__init__(name, folder)
        self.command = ["env", "PHP_FCGI_MAX_REQUESTS=0", "php-cgi", "-n", "-b", self.address,
                        "-d", f"session.save_path={self.folder}"]
        self.start()


class Php(Nginx):
    """nginx in front of PHP, compressing as it does in Debian's default config."""

    def __init__(self, name, folder):
        self.php = FastCgi(name, folder)
        super().__init__(name, folder, server=f"""
            gzip on;
            location / {{
                fastcgi_pass {self.php.address};
                fastcgi_param SCRIPT_FILENAME "{APPS}/php/index.php";
                fastcgi_param REQUEST_METHOD $request_method;
                fastcgi_param QUERY_STRING $query_string;
                fastcgi_param NAME {name};
            }}""")

    def close(self):
        super().close()
        self.php.close()


class Jsp(Tomcat):
    def __init__(self, name, folder):
        super().__init__(name, folder, APPS / "tomcat")
        with connect(self.address) as client:  # compiles the page, however long that takes
            client.socket.settimeout(300)
            response = client.ask(request("GET", "/index.jsp"))
        assert response.status == 200, response.text


class Varnish(Server):
    """Varnish with its built-in rules, small, and with no management port."""

    def __init__(self, name, folder, origin):
        super().__init__(name, folder)
        (self.folder / "cache.vcl").write_text(f"""vcl 4.1;
            backend origin {{ .host = "127.0.0.1"; .port = "{origin.port}"; }}
            sub vcl_deliver {{
                set resp.http.X-Served-By = "{name}";
                set resp.http.X-Hits = obj.hits;
            }}""")
        settings = ["thread_pools=1", "thread_pool_min=10", "vsl_space=1M", "default_ttl=86400",
                    "ping_interval=0", "cli_timeout=300", "connect_timeout=60", "timeout_idle=600"]
        self.command = ["varnishd", "-F", "-j", "none", "-T", "none", "-a", self.address,
                        "-n", self.folder / "work", "-f", self.folder / "cache.vcl",
                        "-s", "malloc,16m", *(f"-p{setting}" for setting in settings)]
        self.start()
