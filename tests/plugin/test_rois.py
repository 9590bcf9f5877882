"""ROIs keep their names, and their layers follow them. These need no window."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from window_helpers import square

import napari_firing_rates as fr
from napari_firing_rates.core.rois import RoiSet
from napari_firing_rates.plugin.viewer.state.rois import REJECTED, Roi, RoiList, rois_from

SHAPE = (20, 30)


def strip(name, start, stop, **more):
    return Roi(0, name, np.arange(start, stop), **more)


def names(roi_list):
    return [roi.name for roi in roi_list]


@pytest.fixture
def recording(scene):
    scene.viewer.add_image(np.zeros((12, *SHAPE)))
    return scene.workspace.recording


def stroke(layer, y, x, label):
    with layer.block_history():  # as the mouse does
        layer.data_setitem((np.array(y, ndmin=1), np.array(x, ndmin=1)), label)


def loaded(scene, *rois):
    roi_list = RoiList("cells", SHAPE)
    roi_list.take_in(list(rois))
    scene.workspace.use_rois(scene.workspace.recording, roi_list)
    return roi_list, scene.viewer.layers[-1]


def test_a_numeric_name_is_the_label(scene, recording):
    """suite2p counts from 0, which no label can be."""
    _, layer = loaded(scene, *(strip(i, 2 * i, 2 * i + 2) for i in range(22)))
    assert layer.data.flat[2 * 20] == 20 and layer.features["roi"][20] == "20"
    assert layer.features["roi"][layer.data.flat[0]] == "0"


@given(st.lists(st.sampled_from(["add", "delete", "merge", "undo", "redo"]), max_size=25))
def test_no_name_ever_moves_to_another_cell(actions):
    roi_list = RoiList("cells", SHAPE)
    first_pixel = {}
    for step, action in enumerate(actions):
        numbers = [roi.number for roi in roi_list]
        try:
            if action == "add":
                number = roi_list.new_number()
                roi_list.edit([Roi(number, number, np.array([step]))])
            elif action == "delete":
                roi_list.delete(numbers[-1:])
            elif action == "merge":
                roi_list.merge(numbers[:2])
            else:
                getattr(roi_list, action)()
        except fr.InputError:
            continue
        for roi in roi_list:
            assert first_pixel.setdefault(roi.name, roi.pixels[0]) == roi.pixels[0]


def test_painting_keeps_the_overlap_and_gives_new_labels_fresh_names(scene, recording):
    roi_list, layer = loaded(scene, strip(1, 0, 10), strip(2, 4, 6), strip(3, 20, 24))
    stroke(layer, 0, 10, 1)
    assert roi_list[1].pixels.tolist() == list(range(11))  # also where ROI 2 hides it
    roi_list.delete([3])
    assert not (layer.data == 3).any()
    stroke(layer, 5, 5, 3)  # the label that napari would offer
    assert names(roi_list) == [1, 2, 4] and layer.data[5, 5] == 4
    roi_list.undo()
    roi_list.undo()
    assert names(roi_list) == [1, 2, 3] and layer.data[0, 21] == 3 and layer.data[5, 5] == 0


def test_an_erased_roi_comes_back_under_its_name(scene, recording):
    roi_list, layer = loaded(scene, strip("soma", 0, 4), strip("other", 8, 12))
    stroke(layer, [0, 0, 0, 0], range(4), 0)
    assert names(roi_list) == ["other"]
    layer.undo()
    assert sorted(names(roi_list)) == ["other", "soma"]


def test_shapes_are_merged_deleted_and_brought_back(scene, recording):
    shapes = scene.viewer.add_shapes([square(2, x) for x in (2, 10, 18)], shape_type="polygon")
    roi_list = recording.rois
    roi_list.merge([1, 3])
    assert sorted(names(roi_list)) == [1, 2] and len(shapes.data) == 1
    assert (scene.viewer.layers[-1].data == 1).sum() == 32
    roi_list.undo()
    assert len(shapes.data) == 3 and not scene.viewer.layers[-1].data.any()
    shapes.data = [vertices + 1 for vertices in shapes.data]
    assert names(roi_list) == [1, 2, 3] and roi_list[1].pixels[0] == 3 * 30 + 3


def test_names_must_differ():
    roi_list = RoiList("cells", SHAPE)
    roi_list.take_in([strip(1, 0, 2), strip(2, 4, 6)])
    for name, message in [("2", "Another ROI"), (" ", "cannot name"), ("a: b", "cannot name")]:
        with pytest.raises(fr.InputError, match=message):
            roi_list.rename(1, name)
    roi_list.rename(1, "7")
    assert roi_list.new_number() == 8


def test_found_cells_never_replace_the_users(scene, recording):
    def found(*starts):
        pixels = [np.arange(start, start + 4) for start in starts]
        scores = np.linspace(0.95, 0.35, len(starts)).tolist()
        return rois_from(RoiSet(SHAPE, list(starts), pixels, scores=scores), 0, volume=False)

    scene.rois.draw().add_rectangles([square(0, 0)])
    roi_list = recording.rois
    roi_list.propose(found(0, 10, 20, 40), [0])  # the first lies on the drawn one
    assert names(roi_list) == [1, 2, 3]
    roi_list.set_threshold(0.2)
    assert np.unique(scene.viewer.layers[-1].data).tolist() == [0, 2, 3, 4]
    roi_list.judge([3], REJECTED)
    roi_list.set_threshold(1)
    assert names(roi_list) == [1, 3]
    roi_list.set_threshold(0.2)
    roi_list.propose(found(10, 20), [0])
    assert names(roi_list) == [1, 3, 5] and roi_list[3].verdict == REJECTED


def test_shapes_from_napari_lie_in_the_plane_that_they_were_drawn_on(scene):
    scene.viewer.add_image(np.zeros((12, 3, *SHAPE)))
    corners = [np.column_stack([np.full((4, 2), [5, plane]), square(2, 2)]) for plane in (2, 0)]
    scene.viewer.add_shapes(corners, shape_type="polygon")
    assert [roi.plane for roi in scene.workspace.rois] == [2, 0]
