# One instant of the game after alignment, with the noise that the estimator has learned.
uint8 VERSION=1

std_msgs/Header header
float64[] state
float64[] reference        # Empty if the game has none.
float64[] inputs           # The measured inputs, player after player.

float64[] state_std        # The deviation of each state's sensor.
float64[] input_std        # The deviation of each input, measured or not, about its policy and habits.
float64[] input_intensity  # That noise's spectral density at low frequency, in input^2 s.
