// stan_peer.py puts the model's own functions before this, and names the solver.
data {
  int unknown_count, input_count, periods, count, substeps, watched, cumulative, dispersed;
  array[count] int seen, cases;
  vector[unknown_count] centre;
  matrix[unknown_count, unknown_count] factor;
  real tolerance; // Of Stan's own solver. 0 means our method and step.
}
transformed data {
  array[periods] real times = linspaced_array(periods, 1, periods);
}
parameters {
  vector[unknown_count] z;
}
model {
  vector[unknown_count] point = centre + factor * z;
  vector[input_count] x = inputs(point);
  vector[2] reporting_and_size = counting(point);
  vector[periods + 1] observed;
  observed[1] = initial(x)[watched];
  if (tolerance > 0) {
    observed[2:] = to_vector(SOLVER(rates, initial(x), 0, times, tolerance, tolerance, 100000,
                                    head(x, input_count - 3))[:, watched]);
  } else {
    vector[rows(first_state(x))] state = first_state(x);
    vector[rows(constants(x))] fixed = constants(x);
    for (period in 1:periods) {
      for (substep in 1:substeps) state = advance(state, fixed);
      observed[period + 1] = state[watched];
    }
  }
  vector[periods] counted = head(observed, periods);
  if (cumulative) counted = tail(observed, periods) - counted;
  vector[count] expected = reporting_and_size[1] * fmax(counted[seen], 0) + 1e-9;
  point ~ std_normal();
  if (dispersed) cases ~ neg_binomial_2(expected, reporting_and_size[2]);
  else cases ~ poisson(expected);
}
