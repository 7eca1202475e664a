import yaml
from support import ROOT

from linresp.reproduction.study.plan import write_environment


def test_the_environment_holds_the_lock_and_no_relative_path(tmp_path):
    path = write_environment(ROOT / "workflow/envs/linresp.yaml", ROOT, tmp_path)
    (section,) = (
        e for e in yaml.safe_load(path.read_text())["dependencies"] if isinstance(e, dict)
    )
    *pins, checkout = section["pip"]
    assert pins == [s for s in (ROOT / "requirements.lock").read_text().splitlines() if s[0] != "#"]
    assert checkout == f"--editable {ROOT.resolve().as_uri()}"
