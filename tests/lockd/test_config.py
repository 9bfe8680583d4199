"""The settings file, as people and their editors write it."""
from harness import Case, Cluster, ringstar
from resp import Client

CLEAN = """\
[ringstar]
id = 1
peers = 1=alpha:7400,2=[::1]:7400,3=10.0.0.3:7400
data = /var/lib/ringstar
failure-timeout = 250ms
command-timeout = 1.5s
"""


class Config(Case):
    def check(self, content, *flags):
        self.path = self.scratch("ringstar.conf", content)
        return ringstar("serve", "--config", self.path, "--check", *flags)

    def test_every_spelling_gives_the_same_settings(self):
        expected = "".join(sorted(CLEAN.splitlines(keepends=True)[1:]))
        pairs = [line.split(" = ") for line in CLEAN.splitlines()[1:]]

        def each(form):
            return "".join(form.format(*pair) for pair in pairs).encode()

        for name, content in {
            "clean": CLEAN.encode(),
            "BOM": CLEAN.encode("utf-8-sig"),
            "UTF-16": CLEAN.encode("utf-16"),
            "CRLF": CLEAN.replace("\n", "\r\n").encode(),
            "CR": CLEAN.replace("\n", "\r").encode(),
            "no last line end": CLEAN.strip().encode(),
            "letter case": b"[RingStar]\n" + "".join(
                f"{key.upper().replace('-', '_')} = {value}\n" for key, value in pairs).encode(),
            "double quotes": each('{} = "{}"\n'),
            "single quotes and a comment": each("{} = '{}' ; it's so\n"),
            "comments": each("# about it\n{}={}\t# why\n\n"),
            "indented": each("\t  {}\u00a0=  {}  \n"),
        }.items():
            with self.subTest(name):
                result = self.check(content)
                self.assertEqual((result.stderr, result.stdout), ("", expected))

    def test_words_and_units_may_have_any_case(self):
        words = b"transport = SHM\nprotocol = Mencius\nheartbeat = 20MS\nmax-memory = 2gib\n"
        self.assertEqual(self.check(CLEAN.encode() + words).stderr, "")

    def test_quotes_keep_what_looks_like_a_comment(self):
        result = self.check(CLEAN.encode() + b'cluster = "a #1 ; b"\n')
        self.assertIn("cluster = a #1 ; b\n", result.stdout)

    def test_a_long_list_of_peers_is_read_whole(self):
        peers = ",".join(f"{n}=replica-{n}.{'x' * 50}.example:7400" for n in range(1, 10))
        result = self.check(f"id = 1\nmemory = yes\npeers = {peers}\n".encode())
        self.assertIn(peers, result.stdout)

    def test_flags_override_the_file(self):
        self.assertIn("id = 2\n", self.check(CLEAN.encode(), "--id", 2).stdout)

    def test_a_mistake_is_named_with_its_file_and_line(self):
        for line, cause in [("colour = red", "colour"), ("id = 2", "duplicate id"),
                            ("peers = 1=a:1,2=b:1,2=c:1", "replica 2 twice"),
                            ("peers = 1=a:1 ; 2=b:1", "starts a comment.*commas"),
                            ("heartbeat = 50", "heartbeat.*50"),
                            ("script-timeout = 5", "script-timeout.*unit"),
                            ("script-timeout = 5 fortnights", "script-timeout.*unit"),
                            ("listen = ::1:7379", "HOST:PORT"), ("memory = maybe", "true"),
                            ('cluster = "open', "quotes"), ("cluster =", "no value"),
                            ("just words", "name = value"), ("x" * 9000, "too long")]:
            with self.subTest(line[:30]):
                result = self.check(f"# settings\r\nid = 1\r\n\r\n{line}\r\nnope = 1\r\n".encode())
                self.assertEqual(result.returncode, 2)
                self.assertRegex(result.stderr, f"^ringstar: {self.path}:4: .*{cause}")

    def test_a_value_in_a_code_page_is_refused(self):
        text = "# caf\u00e9\n" + CLEAN.replace("ringstar\n", "caf\u00e9\n")
        self.assertEqual(self.check(text.encode()).returncode, 0)
        self.assertIn(":5: data is not UTF-8", self.check(text.encode("cp1252")).stderr)

    def test_what_is_missing_is_named(self):
        self.assertIn("--id", self.check(b"").stderr)
        self.assertIn("--data DIR or --memory", self.check(CLEAN.encode(), "--memory").stderr)
        self.assertIn("not text", self.check(b"i\0d\0").stderr)
        self.assertIn("No such file", ringstar("serve", "--config", self.scratch("none")).stderr)

    def test_peers_and_times_are_read_as_people_type_them(self):
        for line in ["peers = 1=a:1 2=b:1", "peers = 1=a:1;2=b:1", 'peers = "1=a:1 ; 2=b:1"',
                     "peers = 2=b:1 ; the only one", "peers = 2=b:1 # ; 3=c:1"]:
            with self.subTest(line):
                text = f"id = 2\nmemory = yes\nfailure-timeout = 1.5s\nscrub-pause = 1m\n{line}\n"
                self.assertEqual(self.check(text.encode()).stderr, "")

    def test_the_check_refuses_what_a_start_would(self):
        missing, password = self.scratch("missing"), self.scratch("password", b"a password\n")
        for flags, cause in [(["--id", 4], "does not list this replica"),
                             (["--heartbeat", "1s"], "heartbeat is out of range"),
                             (["--secret-file", missing], "missing: No such file"),
                             (["--password-file", missing], "missing: No such file"),
                             (["--password-file", password, "--admin-password-file", password],
                              "that every client has"),
                             (["--tls-key-file", missing], "needs both"),
                             (["--tls-cert-file", password, "--tls-key-file", missing],
                              "password as a PEM certificate")]:
            with self.subTest(cause):
                result = self.check(CLEAN.encode(), *flags)
                self.assertEqual((result.returncode, result.stdout), (2, ""))
                self.assertIn(cause, result.stderr)

    def test_settings_for_other_threads_are_taken_with_a_warning(self):
        cluster = Cluster(size=1, apply_threads=4, callers_assist="true")
        self.addCleanup(cluster.close)
        with Client(cluster.port(1)) as client:
            self.assertEqual(client("INCR", "count"), 1)
        self.assertIn("apply-threads and callers-assist change nothing here", cluster.log(1))

    def test_what_cannot_be_seen_in_a_secret_or_password_is_named(self):
        for flag, content, hint in [("--secret-file", b"\xef\xbb\xbf" + b"s" * 16, "byte-order"),
                                    ("--secret-file", b"s" * 16 + b" \n", "white space"),
                                    ("--password-file", b"password \r\n", "white space")]:
            result = self.check(CLEAN.encode(), flag, self.scratch("file", content))
            self.assertEqual(result.returncode, 0)
            self.assertIn(hint, result.stderr)
