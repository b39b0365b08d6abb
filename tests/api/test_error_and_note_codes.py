"""Errors, warnings and notes reach a Python user with their codes."""

import warnings

import oracle
import pytest

import mpibvs
from mpibvs.errors import ErrorCode
from mpibvs.notes import NoteCode
from mpibvs.sklearn import AveragingRegressor

X, Y = oracle.regression(1, 40, 3)
FRAME = oracle.frame_of(X, Y)


def exact(**settings):
    return mpibvs.exact(FRAME, "y ~ .", **settings)


def sample(**settings):
    return mpibvs.sample(FRAME, "y ~ .", **settings)


REFUSALS = {
    "unknown keyword": (lambda: exact(priors="g"), ErrorCode.SETTING),
    "out of range": (lambda: exact(max_size=0), ErrorCode.SETTING),
    "too few iterations": (lambda: sample(iterations=9), ErrorCode.SETTING),
    "no prior on g": (lambda: sample(draw_g=True), ErrorCode.UNSUPPORTED),
    "unknown column": (lambda: mpibvs.exact(FRAME, response="z"), ErrorCode.COLUMN),
    "no file": (lambda: mpibvs.load("absent.nc"), ErrorCode.FILE),
    "too many models": (lambda: mpibvs.exact(*oracle.regression(1, 100, 57)), ErrorCode.TOO_LARGE),
    "no shard": (lambda: mpibvs.merge([exact()]), ErrorCode.MISMATCH),
    "a shard missing": (lambda: mpibvs.merge([exact(shard="0/2")]), ErrorCode.TOO_FEW),
    "of a method": (lambda: exact().predict(FRAME, level=2), ErrorCode.SETTING),
    "of a property": (lambda: exact().inclusion_bounds, ErrorCode.ABSENT),
    "of an estimator": (lambda: AveragingRegressor(method="best").fit(X, Y), ErrorCode.SETTING),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_an_error_has_its_code(case):
    call, code = REFUSALS[case]
    with pytest.raises(mpibvs.InputError) as refusal:
        call()
    assert refusal.value.code is code


def test_warnings_notes_json_and_the_file_agree_on_the_codes(tmp_path):
    with warnings.catch_warnings(record=True, action="always", category=mpibvs.MpibvsWarning) as caught:
        result = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + temp_el_monte", heredity=True)
    codes = [note.code for note in result.notes]
    assert {NoteCode.SETTING, NoteCode.ROWS_LEFT_OUT} <= set(codes) and NoteCode.UNKNOWN not in codes
    assert [(one.message.code, str(one.message)) for one in caught] == list(zip(codes, result.notes, strict=True))
    assert result.to_json()["note_codes"] == [code.value for code in codes]
    result.save(tmp_path / "fit.nc")
    assert [note.code for note in mpibvs.load(tmp_path / "fit.nc").notes] == codes


def test_an_estimators_warning_has_its_code():
    with pytest.warns(mpibvs.MpibvsWarning) as caught:
        AveragingRegressor().fit(X, 2 * X[:, 1])
    assert [one.message.code for one in caught if "noise of" in str(one.message)] == [NoteCode.RESPONSE]
