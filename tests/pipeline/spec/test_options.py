"""Each option is declared once, in `JobSpec`. These tests hold its other appearances to that."""

import inspect
import re

import pytest
import typer.main

import vopkit
from vopkit.app.openapi import JOB_BODY
from vopkit.cli.main import app
from vopkit.pipeline.outputs import OUTPUTS
from vopkit.pipeline.spec.schema import OPTIONS, JobSpec
from vopkit.tracking.presets import TRACKERS

WAYS_TO_POINT = {"mask", "box", "point", "alpha", "frame", "spec"}


def test_every_setting_of_the_specification_is_an_option():
    assert set(JobSpec.model_fields) - set(OPTIONS) == {"video_id", "objects", "corrections", "alpha", "repeated_keys"}
    assert all(JobSpec.model_fields[name].description for name in OPTIONS)


def test_transcode_has_a_documented_keyword_for_each_option():
    keywords = list(inspect.signature(vopkit.transcode).parameters)
    assert set(keywords) == {"video", "output", "progress", *WAYS_TO_POINT, *OPTIONS}
    assert re.findall(r"^ +([a-z_]+): ", vopkit.transcode.__doc__, re.MULTILINE) == keywords
    assert all(f'"{name}"' in vopkit.transcode.__doc__ for name in TRACKERS)


@pytest.mark.parametrize("name", ["transcode", "submit"])
def test_the_commands_have_a_flag_for_each_option(name):
    command = typer.main.get_command(app).commands[name]
    flags = {flag for parameter in command.params for flag in parameter.opts}
    assert {f"--{option.replace('_', '-')}" for option in OPTIONS} <= flags


def test_the_form_has_a_field_for_each_option():
    fields = JOB_BODY["requestBody"]["content"]["multipart/form-data"]["schema"]["properties"]
    assert set(fields) == {"file", "video_id", *WAYS_TO_POINT, *OPTIONS}
    assert OUTPUTS["webm"].description in fields["outputs"]["description"]
