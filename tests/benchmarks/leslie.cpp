// The model of leslie.stan for TMB, which integrates out z and x by Laplace's method.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y); DATA_VECTOR(n0);
  DATA_MATRIX(at_risk); DATA_MATRIX(survived); DATA_VECTOR(mothers); DATA_VECTOR(offspring);
  PARAMETER_VECTOR(m); PARAMETER_VECTOR(log_sigma); PARAMETER_VECTOR(logit_p); PARAMETER(log_error);
  PARAMETER_MATRIX(z); PARAMETER_MATRIX(x);
  int years = y.rows(), k = y.cols();
  Type one = 1, error = exp(log_error);
  vector<Type> sigma = exp(log_sigma);
  Type lp = dnorm(m(0), Type(0.5), one, true) + dnorm(m(1), Type(1.5), one, true) + dnorm(m(2), Type(-1.5), one, true);
  lp += dnorm(error, Type(0), Type(0.3), true) + log_error;
  for (int i = 0; i < 2; i++) {
    Type p = invlogit(logit_p(i)), phi = 2 * p - 1;
    lp += dnorm(sigma(i), Type(0), Type(0.5), true) + log_sigma(i) + 3 * log(p * (1 - p));
    lp += dnorm(z(0, i), Type(0), one, true);
    for (int t = 1; t < years - 1; t++) lp += dnorm(z(t, i), phi * z(t - 1, i), sqrt(1 - phi * phi), true);
  }
  for (int j = 0; j < k; j++) lp += dnorm(x(0, j), log(n0(j)), Type(0.5), true);
  for (int t = 0; t < years - 1; t++) {
    Type f = exp(m(2) + sigma(1) * z(t, 1)), s[2], adults = 0;
    for (int i = 0; i < 2; i++) {
      s[i] = invlogit(m(i) + sigma(0) * z(t, 0));
      lp += dbinom(survived(i, t), at_risk(i, t), s[i], true);
    }
    lp += dpois(offspring(t), mothers(t) * f, true);
    for (int j = 1; j < k; j++) adults += exp(x(t, j));
    for (int j = 0; j < k; j++) {
      Type kept = j == 0 ? Type(0) : s[j > 1];
      Type expected = j == 0 ? f * adults : kept * (exp(x(t, j - 1)) + (j == k - 1 ? exp(x(t, j)) : Type(0)));
      Type v = log(1 + (1 - kept) / expected);
      lp += dnorm(x(t + 1, j), log(expected) - v / 2, sqrt(v), true);
    }
  }
  for (int t = 0; t < years; t++)
    for (int j = 0; j < k; j++)
      if (!R_IsNA(asDouble(y(t, j)))) lp += dnbinom_robust(y(t, j), x(t, j), 2 * (x(t, j) + log_error), true);
  return -lp;
}
