// The British model without its survey: the same relaxation and coordinates as with_numpyro.py.
functions {
  real thinned(real n, real p, real sd, real z) {
    real left = fma(sqrt(n), sd * z, n * p);
    return left > 1e-6 ? left : 1e-6;
  }
}
data {
  int T, R, Q, N;
  vector[R] first_counts, capacity_scales;
  vector[N] counts;
  array[N] int seen;  // Places in the later years' pups, region by region.
  vector[Q] nodes, weights;
}
transformed data {
  real sharpness = 8;
  vector[Q] spreads = pow(1.3, nodes), log_weights = log(weights);
}
parameters {
  real<lower=0, upper=1> phi_a_unit, alpha_unit;
  real ridge;
  real<lower=0> rho, psi;
  vector<lower=0>[R] chi;
  vector[R] first;
  vector[R * (6 + 7 * (T - 1))] z;
}
transformed parameters {
  real phi_a = 0.8 + 0.17 * phi_a_unit, alpha = 0.6 + 0.4 * alpha_unit;
  // The pup survival at which the population is steady, and at which it grows by 7% a year.
  real steady = (1 - phi_a) / (0.5 * alpha * phi_a^5);
  real typical = (1.07 - phi_a) * 1.07^5 / (0.5 * alpha * phi_a^5);
  real stretched = sharpness * (ridge + log((typical - steady) / (1 - steady)));
  real log_excess = log1m(steady) - log1p_exp(-stretched) / sharpness;
  real phi_pmax = steady + exp(log_excess);
}
model {
  real crowding = phi_pmax / steady - 1, female = 0.5 * phi_pmax, root = sqrt(psi);
  real sd_a = sqrt(phi_a * (1 - phi_a)), sd_alpha = sqrt(alpha * (1 - alpha));
  vector[R * (T - 1)] born;
  int k = 0;
  for (r in 1:R) {
    real pups = first_counts[r] * exp(0.2 * first[r]), sd = first_counts[r] / root;
    target += log_sum_exp(log_weights - 0.5 * square((pups * spreads - first_counts[r]) / sd))
              - log(sd) - std_normal_lcdf(root) + log(pups);
    real p = female / (1 + crowding * (pups / chi[r])^rho);
    array[6] real females;
    females[1] = thinned(pups, p, sqrt(p * (1 - p)), z[k + 1]);
    for (a in 2:5) females[a] = thinned(females[a - 1], phi_a, sd_a, z[k + a]);
    females[6] = (pups + sqrt(pups * (1 - alpha)) * z[k + 6]) / alpha;
    k += 6;
    for (t in 1:T - 1) {
      p = female / (1 + crowding * (pups / chi[r])^rho);
      females[6] = thinned(females[5] + females[6], phi_a, sd_a, z[k + 6]);
      for (a in 1:4) females[6 - a] = thinned(females[5 - a], phi_a, sd_a, z[k + 6 - a]);
      females[1] = thinned(pups, p, sqrt(p * (1 - p)), z[k + 1]);
      pups = thinned(females[6], alpha, sd_alpha, z[k + 7]);
      born[(r - 1) * (T - 1) + t] = pups;
      k += 7;
    }
  }
  phi_a_unit ~ beta(1.6, 1.2);
  alpha_unit ~ beta(2, 1.5);
  target += beta_lpdf(phi_pmax | 2.87, 1.78) + log_excess - log1p_exp(stretched);
  rho ~ gamma(4, 1 / 2.5);
  psi ~ gamma(2.1, 1 / 66.67);
  chi ~ gamma(4, inv(capacity_scales));
  z ~ std_normal();
  counts ~ normal(born[seen], born[seen] / root);
}
