"""Debian's Tomcat, serving a folder of files and JSP pages."""

from .process import Process
from .servers import Server

HOME = "/usr/share/tomcat10"

# No shutdown port, and one connector, on loopback.
SERVER = """<Server port="-1"><Service name="Catalina">
  <Connector address="127.0.0.1" port="{port}" {options}/>
  <Engine name="Catalina" defaultHost="localhost">
    <Host name="localhost" autoDeploy="false" deployOnStartup="false">
      <Context path="" docBase="{files}"><JarScanner scanClassPath="false"/></Context>
    </Host>
  </Engine>
</Service></Server>"""

WEB = """<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0">
  <servlet>
    <servlet-name>files</servlet-name>
    <servlet-class>org.apache.catalina.servlets.DefaultServlet</servlet-class>
  </servlet>
  <servlet-mapping><servlet-name>files</servlet-name><url-pattern>/</url-pattern></servlet-mapping>
  <servlet>
    <servlet-name>jsp</servlet-name>
    <servlet-class>org.apache.jasper.servlet.JspServlet</servlet-class>
  </servlet>
  <servlet-mapping>
    <servlet-name>jsp</servlet-name><url-pattern>*.jsp</url-pattern>
  </servlet-mapping>
</web-app>"""


class Tomcat(Server):
    """`options` are attributes of its connector. Pages find `name` in the variable NAME."""

    def __init__(self, name, folder, files, options=""):
        super().__init__(name, folder)
        (self.folder / "conf").mkdir()
        (self.folder / "conf/server.xml").write_text(
            SERVER.format(port=self.port, options=options, files=files))
        (self.folder / "conf/web.xml").write_text(WEB)
        self.process = Process([
            "java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx128m",
            f"-Dcatalina.home={HOME}", f"-Dcatalina.base={self.folder}",
            f"-Djava.io.tmpdir={self.folder}", "-Djava.net.preferIPv4Stack=true",
            "-cp", f"{HOME}/bin/bootstrap.jar:{HOME}/bin/tomcat-juli.jar:{HOME}/lib/*",
            "org.apache.catalina.startup.Bootstrap", "start"], self.folder, {"NAME": name})
        self.process.wait_for_log("Server startup in", timeout=300)
