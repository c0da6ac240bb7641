import shutil

import pytest

from tests.deploy.helpers import open_room


@pytest.fixture(scope="session")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    with open_room(folder) as room:
        yield room
    shutil.rmtree(room.wheelhouse)  # it is large, and pytest keeps the folders of three sessions
