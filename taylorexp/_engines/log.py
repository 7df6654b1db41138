"""The logger "taylorexp": DEBUG for the engine and build of each call, INFO for compilations."""

import logging

LOG = logging.getLogger("taylorexp")
DEBUG = logging.DEBUG
