"""deploy/containers with no container engine: what the files start is run as plain processes."""

import json
import re

import pytest
import yaml

from harness import PENSTOCK, ROOT, Process, free_port, wait_for
from programs import run
from proxies import Proxy, fetch, nginx_config

pytestmark = pytest.mark.unsanitized

FOLDER = ROOT / "deploy" / "containers"


def instructions(name):
    text = (FOLDER / "Dockerfile").read_text().replace("\\\n", "")
    return re.findall(rf"^{name} (.*)", text, re.MULTILINE)


def exec_form(instruction):
    """Its words, with the program under test in place of the image's."""
    words = json.loads(instruction[instruction.index("["):])
    return [PENSTOCK if word == "penstock" else word for word in words]


def start_image(lab, config, redis, arguments=None):
    """A node as the image starts it. Its folder stands for /run/penstock."""
    folder = lab.new_folder("node")
    (folder / "penstock.yaml").write_text(
        config.replace("/run/penstock", str(folder)) + "data_dir: data\nredis: {timeout: 10s}\n")
    env = {"PENSTOCK_CONFIG": "penstock.yaml", "PENSTOCK_SOCKET": "penstock.sock",
           "PENSTOCK_REDIS": redis.url}
    command = exec_form(*instructions("ENTRYPOINT"))
    command += arguments or exec_form(*instructions("CMD"))
    node = lab.start(Process(folder, command, folder / "penstock.sock", env))
    run(*exec_form(*instructions("HEALTHCHECK")), env=env, cwd=folder)
    return node


def test_the_dockerfile_builds_as_the_manual_says():
    manual = (ROOT / "docs" / "install.md").read_text().replace("build/package", "build")
    *building, installing = instructions("RUN")
    for line in building + [installing]:
        run("sh", "-n", "-c", line)
    for command in " && ".join(building).split("&&"):
        assert f"\n{command.strip()}\n" in manual
    for copy in instructions("COPY"):
        assert copy.startswith("--from=build ") or (ROOT / copy.split()[0]).exists()
    user, group = instructions("USER")[0].split(":")
    assert f"useradd --uid {int(user)} --gid {int(group)} " in installing


def test_the_compose_file_guards_its_site(lab, redis):
    compose = yaml.safe_load((FOLDER / "compose.yaml").read_text())
    services = compose["services"]
    mounts = {name: dict(volume.split(":")[1::-1] for volume in service["volumes"])
              for name, service in services.items()}
    for name, service in services.items():
        assert service.get("depends_on", {}).keys() <= services.keys()
        for source in mounts[name].values():
            assert source in compose["volumes"] or (FOLDER / source).exists()

    volumes = {}
    for name in "node1", "node2":
        build = services[name]["build"]
        assert (FOLDER / build["context"] / build["dockerfile"]).samefile(FOLDER / "Dockerfile")
        assert services[name]["environment"] == {"PENSTOCK_REDIS": "redis://redis:6379"}
        config = FOLDER / mounts[name][instructions("ENV")[0].removeprefix("PENSTOCK_CONFIG=")]
        volumes[mounts[name]["/run/penstock"]] = start_image(lab, config.read_text(), redis)

    folder, port = lab.new_folder("nginx"), free_port()
    (folder / "index.html").write_text("the site")
    places = {target: volumes[source].folder if source in volumes else FOLDER / source
              for target, source in mounts["proxy"].items()}
    places |= {"/etc/nginx/conf.d": folder, "/usr/share/nginx/html": folder,
               "listen " + services["proxy"]["ports"][0].split(":")[-1]: f"listen 127.0.0.1:{port}"}

    def moved(text):
        return re.sub("|".join(map(re.escape, places)), lambda old: str(places[old[0]]), text)

    *shell, script = services["proxy"]["command"]
    run(*shell, moved(script.partition("exec nginx")[0]))
    site = moved(places["/etc/nginx/conf.d/default.conf"].read_text())
    command = nginx_config(folder, f"include {folder}/00-penstock.conf;\n{site}")
    proxy = lab.start(Proxy(folder, port, command, None))

    assert proxy.fetch().body == "the site"
    assert [proxy.fetch().status for _ in range(10)] == [200] * 9 + [429]
    assert all(json.loads(node.call("STATS"))["decisions"]["allowed"] for node in volumes.values())
    assert [proxy.fetch("/none", "127.0.0.3").status for _ in range(4)] == [404] * 4
    wait_for(lambda: "errors" in str(redis.fcall("BANS")), "a ban for the errors")
    for node in volumes.values():
        assert node.stop() == 0
    assert proxy.fetch().status == 200


def test_the_kubernetes_sidecar_answers_its_probes_and_its_app(lab, redis):
    config_map, deployment = yaml.safe_load_all((FOLDER / "kubernetes.yaml").read_text())
    template = deployment["spec"]["template"]
    assert deployment["spec"]["selector"]["matchLabels"] == template["metadata"]["labels"]
    (sidecar,), (app,) = template["spec"]["initContainers"], template["spec"]["containers"]
    volumes = {volume["name"]: volume for volume in template["spec"]["volumes"]}
    mounts, app_mounts = ({mount["mountPath"]: volumes[mount["name"]]
                           for mount in container["volumeMounts"]} for container in (sidecar, app))
    assert mounts["/run/penstock"] is app_mounts["/run/penstock"]
    assert all("emptyDir" in mounts[path] for path in json.loads(*instructions("VOLUME")))
    config_folder, _, config = instructions("ENV")[0].partition("=")[2].rpartition("/")
    assert mounts[config_folder]["configMap"]["name"] == config_map["metadata"]["name"]
    assert sidecar["image"] == run(PENSTOCK, "--version").strip().replace(" ", ":")
    assert [variable["name"] for variable in sidecar["env"]] == ["PENSTOCK_REDIS"]

    port, named_port = free_port(), sidecar["ports"][0]["containerPort"]
    arguments = [word.replace(f"0.0.0.0:{named_port}", f":{port}") for word in sidecar["args"]]
    node = start_image(lab, config_map["data"][config], redis, arguments)
    for probe in sidecar["startupProbe"]["httpGet"], sidecar["livenessProbe"]["httpGet"]:
        assert probe["port"] == named_port and fetch(port, probe["path"]).status == 200
    assert node.check(ip="10.244.0.5", xff="203.0.113.9", cost=101).status == 429
