"""The CPU suite's tests of values and gradients, which here take the GPU's fixtures."""

# ruff: noqa: F401
from tests.backends.test_torch_autograd import (
    test_gradient_for_upstream_gradients_of_any_size,
    test_half_precision_trains,
    test_max_norm_bounds_the_matrix_and_not_its_transpose,
    test_reduced_precision_settings_change_nothing_and_are_kept,
    test_second_derivative_at_and_near_zero,
)
from tests.drivers.test_action import (
    route,
    test_a_vector_and_one_time,
    test_many_times_in_any_order,
)
from tests.drivers.test_condition import test_condition_number_of_small_matrices
from tests.drivers.test_product import test_the_whole_and_every_partial_product
from tests.integrators.test_integrate import test_every_library_on_a_stack
from tests.programs.test_discretization import (
    test_an_oscillator_in_mixed_units,
    test_inputs_and_noise_of_any_size,
    test_steps_of_any_length_and_sign,
)
from tests.programs.test_exponential import (
    test_dense_matrix_whose_square_is_zero,
    test_every_rung_of_every_method,
    test_expm1m_keeps_relative_accuracy,
    test_frechet_derivative_for_directions_of_any_size,
    test_hard_case_alone_and_in_a_stack,
    test_hard_case_with_max_norm,
    test_tol_bounds_the_backward_error,
    test_triangular_input_gives_an_exactly_triangular_result,
)
from tests.programs.test_logarithms import test_on_a_device_the_hard_cases_are_right_or_all_nan
from tests.programs.test_phi import test_phi_on_singular_tiny_and_stiff_matrices
from tests.programs.test_rules import (
    test_a_birth_chain_has_poisson_probabilities,
    test_no_neighbour_matters,
    test_sparse_patterns_and_tiny_rates_at_any_norm,
    test_the_gradient_of_a_log_probability,
    test_the_gradient_of_an_entry,
    test_units_as_far_apart_as_the_range_allows,
)
from tests.programs.test_trigonometric import test_cosine_and_sine
from tests.remedies.test_cancellation import (
    test_alone_and_in_a_stack,
    test_what_the_result_does_not_show,
)
from tests.sparse.test_sparse import (
    terms,
    test_a_spectrum_that_has_decayed_far_below_its_bounds,
    test_an_operator_sees_the_shape_of_b_and_keeps_its_buffers,
    test_every_kind_at_times_in_any_order_and_direction,
    test_input_that_is_not_finite_or_over_the_bound,
    test_long_times_take_the_series_of_their_kind,
    test_spectra_of_no_width_and_results_of_zero,
    test_the_tail_of_a_poisson_process_keeps_its_digits,
)
