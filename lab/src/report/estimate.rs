//! A replay can be repeated with several seeds. An [`Estimate`] is the mean of one measure over those seeds, with its
//! 95% confidence interval.

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

#[derive(Clone, Copy)]
pub struct Estimate {
    pub mean: f64,
    /// The interval reaches this far to each side. One seed has none.
    pub margin: Option<f64>,
}

impl Estimate {
    /// By Student's t, since there are few seeds.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Estimate {
        let values = Vec::from_iter(values);
        let count = values.len() as f64;
        let t = StudentsT::new(0.0, 1.0, count - 1.0).ok().map(|t| t.inverse_cdf(0.975));
        Estimate { mean: values.iter().sum::<f64>() / count, margin: t.map(|t| t * values.std_dev() / count.sqrt()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn margins_are_those_of_the_table_of_t() {
        let margin = |values: &[f64]| Estimate::of(values.iter().copied()).margin.map(|margin| format!("{margin:.3}"));
        assert_eq!(margin(&[5.0]), None);
        assert_eq!(margin(&[1.0, 3.0]).unwrap(), "12.706");
        // A standard error of 1, and 7 degrees of freedom.
        assert_eq!(margin(&[7f64.sqrt(), -(7f64.sqrt())].repeat(4)).unwrap(), "2.365");
        assert_eq!(margin(&[4e9; 3]).unwrap(), "0.000");
    }
}
