"""The HTTP port: /health, /metrics, and the page in headless Chromium."""

import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.oracle import RINGS
from tests.server.serving import PASSWORDS, Subscriber, eventually, needs

ODD_NAME = '<img src=x onerror="document.title=1">\\\n{a="b"} 7'
ODD = '"' + ODD_NAME.replace('"', '""') + '"'
MARKUP = "<script>document.title = 1</script><b>"


def metrics(served):
    status, text = served.get("/metrics")
    assert status == 200
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_only_health_and_the_empty_page_need_no_password(served):
    assert served.get("/health", None) == (200, "ok\n")
    assert served.get("/", None)[0] == 200
    cookie = f"ivm_{served.url.rpartition(':')[2]}=ivm"
    for path in ("/metrics", "/api/state", "/api/explain?view=v", "/api/changes?view=v"):
        assert served.get(path, None, Cookie=cookie)[0] == served.get(path, "nobody")[0] == 401
    assert served.get("/api/explain?view=v")[0] == served.get("/../web.py")[0] == 404


def test_metrics_tell_values_errors_and_clients_with_names_intact(served, pg):
    pg.execute("CREATE TABLE e(src INT, dst INT); CREATE TABLE t(a TEXT)")
    pg.execute(f"CREATE MATERIALIZED VIEW {ODD} AS {RINGS}; CREATE MATERIALIZED VIEW edges AS FROM e")
    pg.execute("CREATE MATERIALIZED VIEW bad AS SELECT a::INT AS n FROM t")
    pg.execute("INSERT INTO e VALUES (1, 2), (2, 1); INSERT INTO t VALUES ('x')")
    with Subscriber(served, "edges"):
        found = eventually(lambda: (m := metrics(served)).get(("ivm_view_failing", "bad")) and m)
    assert found["ivm_view_value", ODD_NAME] == found["ivm_view_rows", "edges"] == 2
    assert found["ivm_view_pending_changes", "bad"] == 1 and found["ivm_view_lag_seconds", "bad"] > 0
    assert found["ivm_view_failing", "edges"] == 0
    assert found["ivm_connections",] >= 2 and found["ivm_subscribers",] >= 1
    eventually(lambda: metrics(served)["ivm_subscribers",] == 0)
    pg.execute("SELECT 1; SELECT 2")
    assert metrics(served)["ivm_statements_total",] == found["ivm_statements_total",] + 2


class Page:
    def __init__(self, url, height=900):
        options = webdriver.ChromeOptions()
        options.binary_location = needs("chromium")
        for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "no-proxy-server"):
            options.add_argument(f"--{flag}")
        options.add_argument(f"--window-size=1200,{height}")
        # It looks up no name, so it reaches only the server.
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(needs("chromedriver")))
        self.driver.get(url)

    def find(self, selector):
        shown = lambda: [e for e in self.driver.find_elements(By.CSS_SELECTOR, selector) if e.is_displayed()]  # noqa: E731
        return eventually(shown)[0]

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
        return self.driver.execute_script(script, selector)

    def shows(self, selector, *texts):
        eventually(lambda: self.texts(selector) == list(texts))

    def log_in(self, password):
        self.find("select").send_keys("reader")
        self.find("input").send_keys(password + "\n")

    def choose(self, name):
        self.driver.find_elements(By.CSS_SELECTOR, "#views a")[self.texts("#views a").index(name)].click()
        self.shows("#name", name)


@pytest.fixture
def page(served):
    page = Page(served.url)
    yield page
    page.driver.quit()


def test_the_page(served, pg, page):
    pg.execute(f"""
        CREATE TABLE e(src INT, dst INT); CREATE MATERIALIZED VIEW cycles AS {RINGS};
        CREATE TABLE t(vertices TEXT[], amounts INT[]); CREATE MATERIALIZED VIEW {ODD} AS FROM t;
        INSERT INTO t VALUES (['a', 'b'], NULL)""")
    page.log_in("wrong")
    page.shows("#refusal", "That user and password do not match.\n")
    assert page.texts("#views td") == []
    page.log_in(PASSWORDS["reader"])
    page.shows("#views a", ODD_NAME, "cycles")

    page.shows("#ring .vertex", "a", "b")
    pg.execute("INSERT INTO t VALUES (['x', %s, 'z'], [5, 4, 3])", [MARKUP])
    page.shows("#rows .came td:nth-child(n + 3)", f"x, {MARKUP}, z", "5, 4, 3")
    page.find("#rows .came").click()
    page.shows("#ring title", "x", MARKUP, "z")
    assert page.texts("#ring .amount") == ["5", "4", "3"] and len(page.texts("#ring polygon")) == 3
    pg.execute("DELETE FROM t WHERE amounts IS NULL")
    page.shows("#rows .went td:nth-child(3)", "a, b")
    page.shows("#total", "1 row")

    page.choose("cycles")
    page.shows("#total", "0")
    pg.execute("INSERT INTO e SELECT 1, 1 FROM range(10001)")
    page.shows("#total", f"{10001**4:,}")
    page.shows("#views tr.chosen td:nth-child(-n + 3)", "cycles", f"{10001**4:,}", "heavy_light")
    assert "V" in page.driver.execute_script("return document.querySelector('#chart path').getAttribute('d')")
    page.find("summary").click()
    eventually(lambda: "heavy_light" in page.texts("#explain")[0])

    (file := served.path.parent / "open" / "page.jsonl").write_text('{"src": 7, "dst": 8}\n')
    pg.execute(f"CREATE SOURCE {ODD} WITH (type = 'file', path = '{file}', table = 'e')")
    try:
        page.shows("#sources td:nth-child(-n + 3)", ODD_NAME, "file", "line 1")
        assert metrics(served)["ivm_source_failing", ODD_NAME] == 0
    finally:
        pg.execute(f"DROP SOURCE {ODD}")

    assert page.driver.title == "cyclic-ivm" and page.texts("main img, main b, main script") == []
    assert [entry for entry in page.driver.get_log("browser") if entry["source"] != "network"] == []
    loaded = page.driver.execute_script("return performance.getEntriesByType('resource').map((e) => e.name)")
    assert all(name.startswith(served.url) for name in loaded)
    page.find("#logout").click()
    page.shows("#views a")
    eventually(lambda: page.texts("#login:not([hidden]) button"))
