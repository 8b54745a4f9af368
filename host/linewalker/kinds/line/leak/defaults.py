"""What each term of the uncertainty budget is, until a site states it or its data test it."""

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.line.leak.layout import METER, OFFTAKE, PRESSURE

# Instruments. A share is of the flow, or of the pressure, and is one standard deviation.
ACCURACY = {METER: 0.005, OFFTAKE: 0.005, PRESSURE: 0.001}  # as data sheets commonly give
GAIN_ACCURACIES = 1.5  # the slope of an error that reaches `accuracy` at a third of the flow
OFFSET_ACCURACIES = 4.0  # installed meters disagree by more than their data sheets allow
CURVE_ACCURACIES = (1.0, 1.0)  # the slope of each pace of a meter's curve, for an e-fold of flow
REPEATABILITY = 0.15  # of the accuracy, as on the data sheets of turbine and ultrasonic meters
KNEE = 0.2  # of the flow; the usual end of a meter's range
WANDER_ACCURACIES, WANDER_S = 0.08, 1200.0
FLUTTER_TICKS = 4
LEAST_OFFTAKE = 0.2  # of the line's flow, for which the meter of one that is shut is sized
WORST_GAIN = 0.2
PRESSURE_DRIFT = 0.0002  # in a day
LAG_S = 5.0  # transmitters are damped by up to 10 s, and SCADA scans take as long
LEAST_NOISE = {METER: 1e-4, OFFTAKE: 1e-4, PRESSURE: 1e-5}
CUT_OFF = 0.005  # a meter reads zero at flows below about twice this
LEAST_SPEED_M_S = {False: 0.1, True: 0.5}  # the flow that shares refer to at rest: liquid, gas
# Temperature. Buried lines see a few kelvin from day to night, and from one day to the next.
DAILY_K, WEATHER_K = {False: 2.5, True: 1.0}, 1.0  # a gas comes through a cooler
WIDEST_DAY_K = 15.0  # from night to day, where there is no cooler or the pipe lies in the sun
WIDEST_DAY_SDS = 4.0  # the same, where the site states its swing
DAILY_MEMORY_S = 3 * DAY_S  # one day is much like the next
MEASURED_SHARE = 0.3  # of those, that is left with a thermometer at the inlet
AT_THE_INLET = 0.1  # of the length
HEATING = 0.4  # a compressor with no cooler heats a gas by about this share of its pressure rise
# After a change of flow, meters and temperatures settle: by this share of it, liquid and gas, and
# in a liquid over this share of the time that it takes to pass through.
SETTLING, SETTLING_JOURNEY = {False: 0.01, True: 0.02}, 0.1
UNREPEATED_SETTLING = 0.2  # of that
# Line pack: shares of the capacity at first, and their drift in an hour of packing.
CAPACITY, UNSTATED_CAPACITY, TAPER, SLOW_SHARE = 0.2, 0.4, 0.1, 0.2
THERMAL_GAIN = 0.3  # of the pack that thermometers show
PACK_DRIFT = 0.15  # of each of those
# Friction, as shares of itself.
FRICTION, SPAN_FRICTION = 0.3, 0.05
# As for a meter. From smooth to rough pipe the slope spans 0.25. It is better known in a gas, which
# flows nearly rough, and where friction follows the Reynolds number.
FRICTION_CURVE = {False: (0.1, 0.03), True: (0.03, 0.01)}
UNREPEATED_FRICTION, WITH_PRESSURE = 0.005, 0.05  # of a change of flow, and of a gas's pressure
FRICTION_SLOPE = {False: 0.005 / HOUR_S, True: 0.0005 / HOUR_S}  # a liquid's viscosity varies
SLOPE_MEMORY_S = 4 * HOUR_S
FRICTION_RATIOS = (0.1, 10.0)  # past these, the pressures are taken to be offset instead
FREE_SHARE, FREE_PA = 0.1, 2e5  # so wide that only its sensor says what an end's pressure is
RECENT_SETTLINGS, RECENT_TICKS = 2, 32  # within which changes add up to one move
PATIENCE_SETTLINGS, PATIENCE_TICKS = 3, 16  # for a leak and a sensor's error to differ
UNSTATED_HEAD = 0.3  # of the pressure drop, where the site gives no elevation
