<%
int visits = session.isNew() ? 1 : (Integer) session.getAttribute("visits") + 1;
session.setAttribute("visits", visits);

String action = request.getParameter("do");
if ("login".equals(action))
    request.changeSessionId();
String id = session.getId(), link = response.encodeURL("/index.jsp");
if ("logout".equals(action))
    session.invalidate();
%>
{"server": "<%= System.getenv("NAME") %>", "visits": <%= visits %>,
 "id": "<%= id %>", "link": "<%= link %>"}
