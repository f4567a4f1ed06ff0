"""A stand-in for the Schema Registry, with the routes that its clients use here."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class StandInRegistry:
    def __init__(self):
        self.schemas, self.subjects, self.is_away = [], {}, False
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, reply = registry.answer(
                    [*map(unquote, urlsplit(self.path).path.split("/")[1:])], body and json.loads(body)
                )
                self.send_response(status)
                self.send_header("Content-Length", len(data := json.dumps(reply).encode()))
                self.end_headers()
                self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def answer(self, path, schema):
        if self.is_away:
            return 503, {"error_code": 50003, "message": "no leader"}
        match path:
            case ["schemas", "ids", number] if int(number) <= len(self.schemas):
                return 200, self.schemas[int(number) - 1]
            case ["subjects", subject, "versions"] | ["subjects", subject] if schema:
                self.schemas += [schema] * (schema not in self.schemas)
                number, versions = self.schemas.index(schema) + 1, self.subjects.setdefault(subject, [])
                versions += [number] * (number not in versions)
                return 200, schema | {"id": number, "subject": subject, "version": versions.index(number) + 1}
            case ["subjects", subject, "versions", version]:
                number = self.subjects[subject][int(version) - 1]
                return 200, self.schemas[number - 1] | {"id": number, "subject": subject, "version": int(version)}
        return 404, {"error_code": 40403 if path[0] == "schemas" else 404, "message": "not found"}

    def close(self):
        self._server.shutdown()
        self._server.server_close()
