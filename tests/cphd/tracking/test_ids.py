"""The one assigner of track ids."""

import numpy as np

from cphd.tracking.ids import IdAssigner, NewTrack

NONE = -1


def identities(assigner, keys):
    return np.transpose(assigner.look_up(np.array(keys))).tolist()


def test_ids_follow_the_order_of_presentation_and_last():
    assigner = IdAssigner()
    assigner.issue([NewTrack(70, NONE, 0), NewTrack(5, 70, 3)])
    assigner = IdAssigner.from_table(assigner.to_table())
    assigner.issue([NewTrack(9, 5, 0)])
    assert identities(assigner, [5, 9, 70, 5, 8]) == [[2, 1], [3, 2], [1, 0], [2, 1], [0, 0]]


def test_a_parent_that_is_not_reported_before_its_daughter_is_not_named():
    assigner = IdAssigner()
    assigner.issue([NewTrack(1, NONE, 4), NewTrack(2, 1, 4), NewTrack(3, 99, 5)])
    assert identities(assigner, [1, 2, 3]) == [[1, 0], [2, 0], [3, 0]]


def test_a_mother_who_goes_on_as_a_daughter_gets_one_new_id_for_each_division():
    assigner = IdAssigner()
    assigner.issue([NewTrack(10, NONE, 0)], mothers_go_on=True)
    assigner.issue([NewTrack(20, 10, 0), NewTrack(21, 10, 0)], mothers_go_on=True)
    assigner.renew([10, 20, 21])
    assert identities(assigner, [20, 21, 10]) == [[2, 1], [3, 1], [4, 1]]
    assigner.issue([NewTrack(30, 10, 0)], mothers_go_on=True)
    assigner.renew([10, 20, 21, 30])
    assert identities(assigner, [30, 10]) == [[5, 4], [6, 4]]
