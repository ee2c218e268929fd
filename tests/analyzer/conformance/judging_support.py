"""A scenario and a difference for the tests that judge without a unit."""

from analyzer.conformance import Scenario
from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.language.steps import Line
from analyzer.conformance.record import Difference

SCENARIO = Scenario("usbcan/mine/one", "", Grade.DOCUMENTED, "", "", "", 1, (Line("", 1, "pause 1ms"),))
DIFFERENCE = Difference("", 1, "", "the wrong frame on the bus", "can", "", ["123#11"], "123#12", [1])
