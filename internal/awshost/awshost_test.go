package awshost

import "testing"

func TestAnEndpointServesItsOwnService(t *testing.T) {
	for _, tc := range []struct{ host, service, region string }{
		{"sts.amazonaws.com", "sts", ""},
		{"iam.us-gov.amazonaws.com", "iam", ""},
		{"ec2.eu-west-1.api.aws", "ec2", "eu-west-1"},
		{"bedrock-runtime-fips.us-east-1.amazonaws.com", "bedrock", "us-east-1"},
		{"bedrock-mantle.us-east-1.api.aws", "bedrock-mantle", "us-east-1"},
		{"api.ecr.cn-north-1.amazonaws.com.cn", "ecr", "cn-north-1"},
		{"123456789012.ddb.eu-west-1.amazonaws.com", "dynamodb", "eu-west-1"},
		{"email.eu-west-1.amazonaws.com", "ses", "eu-west-1"},
		{"eu-west-1.queue.amazonaws.com", "sqs", "eu-west-1"},
		{"shop.s3.amazonaws.com", "s3", ""},
		{"shop.s3-eu-west-1.amazonaws.com", "s3", "eu-west-1"},
		{"lambda.s3.dualstack.eu-west-1.amazonaws.com", "s3", "eu-west-1"},
		{"shop--usw2-az1--x-s3.s3express-usw2-az1.us-west-2.amazonaws.com", "s3express", "us-west-2"},
	} {
		if got := Parse(tc.host); got.Owner != Service || got.Region != tc.region || !got.Serves(tc.service) || got.Serves("lambda") {
			t.Errorf("%+v: got %+v", tc, got)
		}
	}
}

func TestACustomersServerServesNoService(t *testing.T) {
	for host, service := range map[string]string{
		"ec2-203-0-113-1.compute-1.amazonaws.com":                          "ec2",
		"ec2-203-0-113-1.eu-west-1.compute.amazonaws.com":                  "ec2",
		"s3-1234567890.eu-west-1.elb.amazonaws.com":                        "s3",
		"s3-0123456789abcdef.elb.eu-west-1.amazonaws.com":                  "s3",
		"a1b2c3d4e5.execute-api.eu-west-1.amazonaws.com":                   "execute-api",
		"abcdef.appsync-api.eu-west-1.amazonaws.com":                       "appsync",
		"abcdef.lambda-url.eu-west-1.on.aws":                               "lambda",
		"search-shop-abcdef.eu-west-1.es.amazonaws.com":                    "es",
		"abcdef.gr7.eu-west-1.eks.amazonaws.com":                           "eks",
		"shop-abcdef.gateway.bedrock-agentcore.eu-west-1.amazonaws.com":    "bedrock-agentcore",
		"shop.s3-website.eu-west-1.amazonaws.com":                          "s3",
		"shop.s3-website-eu-west-1.amazonaws.com":                          "s3",
		"shop-123456789012.s3-object-lambda.eu-west-1.amazonaws.com":       "s3-object-lambda",
		"abcdef.a-service-that-does-not-exist-yet.eu-west-1.amazonaws.com": "a-service-that-does-not-exist-yet",
	} {
		if got := Parse(host); got.Owner != Customer || got.Serves(service) {
			t.Errorf("%s: got %+v", host, got)
		}
	}
	for _, host := range []string{"minio.example.test", "s3.amazonaws.com.example.test", "s3.notamazonaws.com"} {
		if got := Parse(host); got.Owner != Outside {
			t.Errorf("%s: got %+v", host, got)
		}
	}
}
